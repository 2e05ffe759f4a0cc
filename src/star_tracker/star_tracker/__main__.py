from star_tracker.cli import main

raise SystemExit(main())

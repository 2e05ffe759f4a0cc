"""Pictures for people. Matplotlib is slow to import, so commands import these when asked."""

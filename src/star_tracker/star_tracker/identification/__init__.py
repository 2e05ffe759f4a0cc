"""From star positions to a verified attitude."""

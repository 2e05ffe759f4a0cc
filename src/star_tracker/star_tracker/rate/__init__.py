"""Angular rate from the stars, with no catalogue."""

"""The stars: the catalogue, its pattern index, and where they appear on a date."""

"""Camera nodes, and what every node of the tracker shares. No Python name here is public."""

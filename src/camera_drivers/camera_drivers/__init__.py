"""Camera nodes: V4L2, simulated and replayed. No Python name here is public."""

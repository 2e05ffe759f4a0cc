"""The nodes that wrap the core's stages. No Python name here is public."""

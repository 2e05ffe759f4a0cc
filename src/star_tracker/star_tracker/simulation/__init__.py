"""A simulated sky, with the truth and the noise limit of every frame."""

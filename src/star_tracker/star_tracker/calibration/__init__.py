"""Fitting a camera to many frames, and cameras to each other. It may use the stages."""

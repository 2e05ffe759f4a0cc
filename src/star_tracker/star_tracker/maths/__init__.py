"""Geometry, least squares, pairing and the matching of two frames, which the stages share."""

"""Sequences in one file: video, SER, FITS cubes and many-page TIFF, read a frame at a time."""

"""The public functions beside `solve` and `Tracker`. They check their input, and use the stages."""

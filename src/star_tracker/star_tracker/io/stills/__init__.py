"""The formats of still images, one to a file. `io.images` chooses among them."""

"""Video4Linux capture, from the ioctl up to a stamped frame. Nothing here imports ROS."""

"""From the camera to the body and the world, and fusion with a MEMS gyro."""

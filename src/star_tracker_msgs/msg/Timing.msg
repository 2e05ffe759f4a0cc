# How good a frame's stamp is. Stamped as the frame is, and sent only if the stamp is not exact.
std_msgs/Header header

float64 resolution_s  # on `camera_timing`: the step to which the source truncates its stamps
float64 sigma_s       # on `timing`: the stamps' sigma, as the gyro has learned it

# What Image and CameraInfo cannot say of a frame. Stamped as its image is.
std_msgs/Header header

float64 exposure_s       # 0 if unknown
float64 line_delay_s     # from one row's exposure to the next's; 0 for a global shutter
bool timed true          # false if the stamp only numbers the frame

float64[9] pointing_covariance_rad2  # an error of the whole image, as a stack has; usually zero
float64[] colour_response  # as in a calibration file: coefficients, scatter, offset_sigma; or empty

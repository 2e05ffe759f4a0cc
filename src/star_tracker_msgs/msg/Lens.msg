# A camera as the tracker knows it.
sensor_msgs/CameraInfo camera
float64 focal_tolerance    # share by which the focal length may be off: 0 if calibrated, -1 if unknown
float64[] colour_response  # as in a calibration file: coefficients, scatter, offset_sigma; or empty

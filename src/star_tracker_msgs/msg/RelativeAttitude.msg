# The camera's attitude with respect to its own at an earlier frame, found with no catalogue.
std_msgs/Header header   # frame_id is the optical frame

builtin_interfaces/Time reference_stamp  # changes whenever the stars were lost in between
geometry_msgs/Quaternion reference_from_camera
float64[9] covariance_rad2  # of a small rotation about the optical frame's axes

# The attitude of one frame, or why there is none. One message a frame, stamped as it is.
std_msgs/Header header   # frame_id is the optical frame

bool solved
string cause             # if not solved: a short fixed phrase
string reason            # if not solved: a sentence for people

geometry_msgs/Quaternion icrs_from_camera
float64[9] covariance_rad2  # of a small rotation about the optical frame's axes
float64 ra_deg           # of the image centre
float64 dec_deg
float64 north_angle_deg
float64 fov_deg
bool mirrored
bool tracked             # found from the previous attitude
float64 residual_px
float64 false_match_probability
float64 calibration_error_px

int64[] star_ids
float64[] star_positions_px  # x, y for each star

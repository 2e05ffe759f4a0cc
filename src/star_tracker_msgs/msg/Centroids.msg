# The stars of one frame at mid-exposure, brightest first. One message a frame, stamped as it is.
std_msgs/Header header

string error             # why the frame could not be read; if set, nothing below is valid

sensor_msgs/CameraInfo camera
float64 focal_tolerance  # share by which the focal length may be off: 0 if calibrated, -1 if unknown
float64 exposure_s
float64 line_delay_s
bool timed
bool blinded
bool mirrored            # whether an earlier frame showed the camera's images to be
float64 spot_width_px    # sigma

uint32 streak_count      # streaks that the smear was measured from; 0 for round spots
float64[3] smear_rad     # the camera's turn during the exposure, or its negative
float64[9] smear_covariance_rad2

float64[] positions_px     # x, y for each star
float64[] covariances_px2  # xx, xy, yx, yy for each star
float64[] fluxes           # counts; green's, for a colour camera
float64[] colours          # red/green, blue/green for each star, NaN if it has none; empty for mono
float64[] colour_covariances  # 2x2 for each star
float64[] colour_response  # as in a calibration file: coefficients, scatter, offset_sigma; or empty

float64[9] pointing_covariance_rad2  # an error of the whole image, as a stack has; usually zero

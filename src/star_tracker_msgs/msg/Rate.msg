# One estimator's rate for one frame, or why there is none. Stamped as the frame is.
std_msgs/Header header   # frame_id is the optical frame

string method            # gyro, chord or arc; empty if nothing was measured
string cause             # if nothing was measured: a short fixed phrase
string reason            # if nothing was measured: a sentence for people

builtin_interfaces/Time rate_stamp  # half-way between the two frames; for arcs, the frame's own
geometry_msgs/Vector3 rate_rad_s
float64[9] covariance_rad2_s2
bool sign_known          # false for arcs alone: the rate is this or its negative
uint32 star_count

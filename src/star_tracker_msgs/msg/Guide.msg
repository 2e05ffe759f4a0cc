# What the identifier knows after a frame, for the extractor and the gyro to use on the next.
# One message a frame, stamped as it is.
std_msgs/Header header

bool valid                     # false until a frame has been read; then nothing below is
builtin_interfaces/Time stamp  # of the last frame that could be read
Lens given                     # the camera that the frames came with; the guide holds only for it
Lens learned
float64[] lens_terms_px        # the warp of the pixels that `learned` leaves out; empty while it is `given`
float64[] lens_covariance_px2  # of those terms, row by row
bool mirrored
bool unmatched                 # that frame had spots enough for a sky, and they matched none
bool cluttered                 # the brightest things in a recent frame were not its stars

# That frame's catalogue stars, as in Centroids; none if it was not solved.
float64[] positions_px
float64[] covariances_px2
float64[] fluxes
float64 spot_width_px
bool smeared
uint32 streak_count
float64[3] smear_rad
float64[9] smear_covariance_rad2

Lock[<=1] lock                 # empty until a frame is solved, and with tracking off
Spot[<=1] spot                 # empty until it is learned, and while a Gaussian will do
bool wants_cutouts             # from the next frame, to learn the spot

# Enough to predict a coming frame. Axes are those of the images as stored, mirrored or not.
builtin_interfaces/Time stamp  # of the last frame that was solved
float64[9] icrs_from_image     # row by row; a reflection if the images are mirrored
float64[9] covariance_rad2     # of a small rotation about the image's axes

bool has_spin                  # false until two frames have shown the four fields below
float64[3] rate_rad_s
float64[9] rate_covariance_rad2_s2
float64[3] acceleration_rad_s2
float64[9] acceleration_covariance_rad2_s4

Lens lens                      # as it was known after that frame
float64 scatter_px             # sigma of what that lens leaves unexplained
float64 spot_width_px          # sigma

float64[] star_vectors_icrs    # x, y, z of each star around the coming field, brightest first
float64[] star_variances_rad2  # how unsure close neighbours make each
uint32 depth                   # how many of the brightest in a field are worth looking for
uint32 found                   # how many of those the last frame showed

# What the identifier knows after a frame, for the extractor and the gyro to use on the next.
# One message a frame, stamped as it is.
std_msgs/Header header

bool valid                     # false until a frame has been solved; then nothing below is
builtin_interfaces/Time stamp  # of the last frame that could be read
Lens given                     # the camera that the frames came with; the guide holds only for it
Lens learned
bool mirrored
int64[] star_indices           # which of that frame's centroids were catalogue stars
Lock[<=1] lock                 # empty with tracking off

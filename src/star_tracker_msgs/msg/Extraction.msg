# What Centroids cannot say of how its frame was read. One message a frame, stamped as it is.
std_msgs/Header header

builtin_interfaces/Time image_stamp  # the image's own, before `stamp_at` and `stamp_offset_s`
uint32 window_count              # windows that were read; 0 if the whole frame was searched
float64 false_match_probability  # that the windows hold something other than the expected stars
float64 masked_share             # of the frame that is plainly not sky
Cutout[] cutouts                 # of the brightest stars, if the guide asked for them

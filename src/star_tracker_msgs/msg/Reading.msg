# Another reading of a frame that was searched, for when its centroids do not match the sky.
# They are sent one by one until the frame is answered, stamped as it is.
std_msgs/Header header

Centroids[<=1] centroids  # empty once there are no more
float64 masked_share      # of the frame that is plainly not sky

# The pixels around one star, less the sky.
float64[2] position_px  # the star's centroid
float64[2] corner_px    # x and y of the first pixel
uint32 columns
float32[] pixels        # row by row
float64 noise           # of one pixel of sky

# A star as the pixels record it, over the whole field. The library's Spot has the details.
uint32 width            # of the images that it holds for
uint32 height
uint32 side             # of a table, in cells
float32[] tables        # one for each term of a polynomial over the field, row by row
float64[] offsets_px    # x and y of each term, from a table's middle to the centre of light
float64[4] phase_px     # of the error that depends on a star's place within its pixel
float64 step_px         # between a table's cells
float64 width_px        # sigma of the Gaussian that is most like it
float64 radius_px       # of the pixels that a fit reads
uint32 star_count       # different stars that it was learned from
float64 centre_sigma_px # of an error in the centre of light that all stars share

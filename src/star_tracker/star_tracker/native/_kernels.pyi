"""Arguments are positional. Their shapes and ranges are declared in the C files."""

from star_tracker.maths.geometry import Array

# sky.c
def tile_statistics(image: Array, row_step: int, means: Array, sigmas: Array, /) -> None: ...
def subtract_levels(
    image: Array,
    levels: Array,
    limit: float,
    residual: Array,
    row_sums: Array,
    column_sums: Array,
    /,
) -> None: ...

# regions.c
def find_regions(
    filtered: Array, residual: Array, noise: Array, threshold: float, regions: Array, /
) -> int: ...

# fit.c
def fit_stars(
    raw: Array, residual: Array, ceiling: float, gain: float, stars: Array, /
) -> None: ...

# field.c
def stars_in_cone(vectors: Array, axis: Array, cos_radius: float, found: Array, /) -> int: ...
def blend_stars(
    stars: Array,
    neighbours: Array,
    spot_width: float,
    vectors: Array,
    fluxes: Array,
    variances: Array,
    /,
) -> None: ...

# pairing.c
def pair_up(
    points: Array,
    gates: Array,
    partners: Array,
    gate_chi2: float,
    depth_area: float,
    pairs: Array,
    /,
) -> int: ...

# search.c
def search_triangles(
    stars: Array,
    triangles: Array,
    shape_starts: Array,
    voxel_stars: Array,
    voxel_starts: Array,
    rays: Array,
    errors: Array,
    first: int,
    last: int,
    scale_tolerance: float,
    slack: float,
    stars_per_detection: float,
    max_candidates: float,
    best: Array,
    /,
) -> None: ...

# stack.c
def resample(image: Array, places: Array, taps: Array, out: Array, /) -> None: ...
def combine_layers(
    trusts: Array, noises: Array, method: int, stack: Array, /, *layers_and_coverages: Array
) -> None: ...

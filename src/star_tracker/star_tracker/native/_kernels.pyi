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
def erase_hits(noise: float, sharpest: float, image: Array, /) -> None: ...

# regions.c
def find_regions(
    filtered: Array, residual: Array, noise: Array, threshold: float, regions: Array, /
) -> int: ...

# fit.c
def fit_stars(
    raw: Array, residual: Array, ceiling: float, gain: float, stars: Array, /
) -> None: ...
def fit_stamped_stars(
    raw: Array,
    residual: Array,
    ceiling: float,
    gain: float,
    stars: Array,
    tables: Array,
    step: float,
    width: float,
    radius: float,
    /,
) -> None: ...

# spot.c
def draw_stamped_stars(
    stars: Array, tables: Array, step: float, width: float, radius: float, pictures: Array, /
) -> None: ...
def back_project(pictures: Array, stars: Array, step: float, patches: Array, /) -> None: ...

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
    covariances: Array,
    partners: Array,
    gates: Array,
    floor_variance: float,
    gate_chi2: float,
    depth_area: float,
    paired: Array,
    chosen: Array,
    /,
) -> int: ...
def pair_equations(
    points: Array,
    covariances: Array,
    partners: Array,
    partner_covariances: Array,
    flows: Array,
    paired: Array,
    chosen: Array,
    errors: Array,
    design: Array,
    variances: Array,
    /,
) -> None: ...
def log_odds_of_pairs(
    points: Array,
    area: float,
    paired: Array,
    ranks: Array,
    residuals: Array,
    variances: Array,
    partner_count: float,
    /,
) -> float: ...

# solve.c
def least_squares(
    errors: Array,
    design: Array,
    prior_errors: Array,
    prior_precisions: Array,
    step: Array,
    covariance: Array,
    residuals: Array,
    weights: Array,
    /,
) -> tuple[float, float, float] | None: ...
def cross_validate(
    errors: Array,
    design: Array,
    prior_errors: Array,
    prior_precisions: Array,
    step: Array,
    covariance: Array,
    residuals: Array,
    weights: Array,
    variances: Array,
    floors: Array,
    outlier_cost: float,
    outlier_chi2: float,
    chi2: Array,
    costs: Array,
    /,
) -> tuple[float, float, float] | None: ...
def weighted_median(values: Array, weights: Array, /) -> float: ...

# lens.c
def project(lens: Array, rays: Array, pixels: Array, flows: Array, /) -> None: ...
def unproject(lens: Array, pixels: Array, rays: Array, slopes: Array, /) -> None: ...
def project_stars(
    lens: Array,
    cos_limit: float,
    rotation: Array,
    rotation_covariance: Array,
    skew: Array,
    stretch: float,
    vectors: Array,
    vector_covariances: Array,
    rows: Array,
    indices: Array,
    pixels: Array,
    flows: Array,
    covariances: Array,
    gates: Array,
    /,
) -> int: ...

# windows.c
def read_boxes(
    image: Array, boxes: Array, mosaic: bool, sharpest: float, residual: Array, skies: Array, /
) -> None: ...
def filter_boxes(
    residual: Array, boxes: Array, taps: Array, filtered: Array, peaks: Array, /
) -> None: ...
def clear_boxes(boxes: Array, image: Array, /) -> None: ...

# search.c
def search_crowd(
    stars: Array,
    triangles: Array,
    shape_starts: Array,
    cell_places: Array,
    cell_stars: Array,
    rays: Array,
    errors: Array,
    first: int,
    last: int,
    scale_tolerance: float,
    slack: float,
    depth: float,
    span: int,
    partners: int,
    max_work: float,
    best: Array,
    /,
) -> None: ...
def search_triangles(
    stars: Array,
    triangles: Array,
    shape_starts: Array,
    cell_places: Array,
    cell_stars: Array,
    rays: Array,
    errors: Array,
    first: int,
    last: int,
    scale_tolerance: float,
    slack: float,
    stars_per_detection: float,
    max_candidates: float,
    max_work: float,
    best: Array,
    /,
) -> None: ...

# stack.c
def resample(image: Array, places: Array, taps: Array, out: Array, /) -> None: ...
def combine_layers(
    trusts: Array, noises: Array, method: int, stack: Array, /, *layers_and_coverages: Array
) -> None: ...

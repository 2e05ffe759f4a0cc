import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from scipy.optimize import least_squares
from scipy.spatial import cKDTree

from helpers import draw_spots
from star_tracker import Camera, Frame, Settings
from star_tracker.extraction.extractor import Extractor

SHAPE = (400, 500)


def extract(image, **settings):
    frame = Frame(image, Camera.from_fov(*image.shape[::-1], 20))
    return Extractor(Settings(**settings)).extract(frame)


def star_grid(rng):
    return np.mgrid[20:490:35, 20:390:35].reshape(2, -1).T + rng.uniform(-3, 3, (154, 2))


@pytest.mark.parametrize("method", ["psf", "cog", "weighted_cog"])
@pytest.mark.parametrize("sigma", [0.6, 1.2, 2.5])
def test_errors_match_their_covariance(method, sigma):
    check_errors(method, sigma, zoom=2 if sigma > 2 else 1)


@pytest.mark.xfail(strict=True, reason="among crowded wide spots, a tenth of the stars are missed")
@pytest.mark.parametrize("method", ["psf", "cog", "weighted_cog"])
def test_errors_match_their_covariance_when_wide_spots_leave_little_sky(method):
    check_errors(method, 2.5, zoom=1)


def check_errors(method, sigma, zoom):
    rng = np.random.default_rng(1)
    positions, shape = zoom * star_grid(rng), zoom * np.array(SHAPE)
    image = draw_spots(shape, positions, sigma * np.geomspace(1500, 50000, len(positions)), sigma)
    found = extract(rng.poisson(image + 500).astype(np.uint16), centroid_method=method)

    assert len(found) == len(positions)
    errors = found.positions_px - positions[cKDTree(positions).query(found.positions_px)[1]]
    chi2 = np.einsum("ni,nij,nj->n", errors, np.linalg.inv(found.covariances_px2), errors)
    assert 0.75 < np.sqrt(chi2.mean() / 2) < 1.3
    assert np.abs(errors.mean(axis=0)).max() < 3 * errors.std() / np.sqrt(len(errors))
    assert found.spot_width_px == pytest.approx(np.hypot(sigma, 12**-0.5), rel=0.05)


def by_definition(method, image, position):
    """A spot of σ 0.6 on a sky of 0, measured in the 7×7 pixels around it."""
    corner = np.round(position).astype(int) - 3
    window = image[corner[1] : corner[1] + 7, corner[0] : corner[0] + 7]
    pixels, centre = np.indices((7, 7))[::-1], position - corner
    if method == "psf":

        def residuals(p):
            return (draw_spots((7, 7), [p[:2]], [p[2]], 0.6) - window).ravel()

        return corner + least_squares(residuals, [*centre, window.sum()]).x[:2]
    for _ in range(30):
        radii2 = ((pixels - centre[:, None, None]) ** 2).sum(axis=0)
        light = window * (np.exp(-radii2 / (2 * 1.2**2)) if method == "weighted_cog" else 1)
        centre = (pixels * light).sum(axis=(1, 2)) / light.sum()
    return corner + centre


@pytest.mark.parametrize("method", ["psf", "cog", "weighted_cog"])
def test_each_method_meets_the_noise_as_its_definition_does(method):
    rng = np.random.default_rng(8)
    positions = star_grid(rng)[::3]
    image = draw_spots(SHAPE, positions, [1000] * len(positions), 0.6) + rng.normal(0, 10, SHAPE)
    found = cKDTree(extract(image + 500, centroid_method=method).positions_px)
    distances = {
        name: np.median(found.query([by_definition(name, image, p) for p in positions])[0])
        for name in ("psf", "cog", "weighted_cog")
    }
    own = distances.pop(method)
    assert own < min(distances.values()) / 2, (own, distances)


def test_hot_pixels_hits_and_the_moon_are_not_stars():
    rng = np.random.default_rng(2)
    positions = np.array([(50 + 60 * n, 40.3 + 11 * n) for n in range(7)])
    image = draw_spots(SHAPE, positions, [4000] * 7) + 300
    for n, (row, column) in enumerate(rng.integers((150, 5), (395, 250), (90, 2))):
        image[row, column : column + 1 + n % 3] += rng.uniform(300, 20000)
    rows, columns = np.indices(SHAPE)
    image[np.hypot(rows - 280, columns - 380) < 55] = 1e5
    found = extract(np.minimum(rng.poisson(image), 65535).astype(np.uint16))
    assert len(found) == 7
    assert cKDTree(positions).query(found.positions_px)[0].max() < 0.2


def test_a_saturated_blob_is_placed_and_ranked_first():
    rng = np.random.default_rng(3)
    positions = star_grid(rng)[::5]
    image = draw_spots(SHAPE, positions[1:], [600] * 30) + draw_spots(
        SHAPE, positions[:1], [1e6], 3
    )
    image = np.minimum(rng.poisson(image + 20), 255).astype(np.uint8)
    found = extract(image)
    assert 150 < (image == 255).sum() < 300
    np.testing.assert_allclose(found.positions_px[0], positions[0], atol=0.05)
    assert len(found) == len(positions)


def test_a_soft_star_with_a_hot_pixel_on_it_is_kept():
    rng = np.random.default_rng(5)
    positions = star_grid(rng)[::5]
    image = draw_spots(SHAPE, positions, [8000] * 31, 3) + 100
    columns, rows = np.round(positions[::3]).astype(int).T
    image[rows, columns + 1] += 300
    found = extract(rng.poisson(image).astype(np.uint16))
    assert cKDTree(found.positions_px).query(positions)[0].max() < 0.5


def test_stars_rank_before_brighter_clutter():
    rng = np.random.default_rng(6)
    positions = star_grid(rng)[:44:4]
    image = draw_spots(SHAPE, positions, [1500] * 11) + rng.normal(500, 5, SHAPE)
    glints = draw_spots(SHAPE, rng.uniform((300, 10), (490, 390), (20, 2)), [6000] * 20)
    image[:, 250:] += (glints + rng.normal(0, 60, SHAPE))[:, 250:]
    found = extract(image.astype(np.uint16))
    assert len(found) > 25
    assert cKDTree(positions).query(found.positions_px[:11])[0].max() < 0.2


def worst_miss_in_best_reading_px(image, positions):
    extractor = Extractor(Settings())
    first = extractor.extract(Frame(image.astype(np.uint16), Camera.from_fov(*SHAPE[::-1], 20)))
    return min(
        cKDTree(reading.positions_px).query(positions)[0].max()
        for reading in (first, *extractor.other_readings())
    )


def test_a_reading_passes_over_rows_of_bright_blobs():
    rng = np.random.default_rng(7)
    positions = star_grid(rng)[3::11]
    columns = np.cumsum([8, 16] * 9)
    letters = [(column, row) for row in (30, 190, 380) for column in columns]
    image = draw_spots(SHAPE, positions, [400] * 14) + 20
    image = rng.poisson(image + draw_spots(SHAPE, letters, [5000] * len(letters)))
    assert worst_miss_in_best_reading_px(image, positions) < 0.5


@pytest.mark.parametrize(
    ("rows", "blur_px", "height"),
    [((300, 312, 324), 0, 1), ((30, 190, 380), 0.7, 8)],
    ids=["a sharp block", "soft bright lines"],
)
def test_a_reading_passes_over_burned_in_lettering(rows, blur_px, height):
    rng = np.random.default_rng(7)
    positions = star_grid(rng)[3::11]
    # The font that comes with Pillow, as OpenCV's fonts differ from release to release.
    lettering, font = Image.new("L", SHAPE[::-1]), ImageFont.load_default(12)
    for row in rows:
        text = "2026-03-20 21:30:00.125 EXP 1.0 GAIN 12"
        ImageDraw.Draw(lettering).text((5, row - 9), text, 255, font)
    image = draw_spots(SHAPE, positions, [400] * 14) + 20
    image = rng.poisson(image + gaussian_filter(height * np.array(lettering, float), blur_px))
    assert worst_miss_in_best_reading_px(image, positions) < 0.5


def test_noise_alone_gives_next_to_nothing():
    assert len(extract(np.random.default_rng(4).normal(100, 5, (1000, 1000)))) <= 2

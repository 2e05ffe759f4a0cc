"""Each kernel's valid call, against the same calculation in NumPy, SciPy or OpenCV."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.stats import multivariate_normal, sigmaclip

from kernel_calls import (
    FLUXES,
    HITS,
    LENS,
    PATHS,
    SHAPE,
    SPOTS,
    STEP,
    Out,
    lopsided_pictures,
    run,
    stars_near_the_pole,
    valid_calls,
)
from star_tracker.native import kernels


def call(name):
    return valid_calls()[name], run(name, valid_calls()[name])


def opencv_pixels(rays):
    """And their derivatives by a rotation of the rays."""
    fx, fy, cx, cy = LENS[2:6]
    matrix = np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]])
    pixels, slopes = cv2.projectPoints(rays, np.zeros(3), np.zeros(3), matrix, LENS[7:])
    return pixels[:, 0], slopes[:, :3].reshape(-1, 2, 3)


def inside(boxes):
    mask = np.zeros(SHAPE, bool)
    for left, top, right, bottom in boxes.astype(int):
        mask[top : bottom + 1, left : right + 1] = True
    return mask


def test_every_kernel_is_compared():
    assert not [name for name in dir(kernels) if name[0] != "_" and f"test_{name}" not in globals()]


def test_tile_statistics():
    (image, *_), (_, means, sigmas) = call("tile_statistics")
    tiles = [sigmaclip(tile, 3, 3)[0] for row in np.vsplit(image, 2) for tile in np.hsplit(row, 2)]
    assert_allclose(means.ravel(), [tile.mean() for tile in tiles], atol=0.2)
    assert_allclose(sigmas.ravel(), [tile.std() for tile in tiles], rtol=0.1)


def test_subtract_levels():
    (image, *_), (_, residual, rows, columns) = call("subtract_levels")
    expected = image - np.polyval(np.polyfit([11.5, 35.5], [90, 110], 1), np.arange(48))
    assert_allclose(residual, expected, atol=1e-3)
    assert_allclose(rows, expected.clip(-5, 5).sum(axis=1), atol=1e-2)
    assert_allclose(columns, expected.clip(-5, 5).sum(axis=0), atol=1e-2)


def test_erase_hits():
    (*_, struck), (_, erased) = call("erase_hits")
    good = np.ones(SHAPE)
    good[HITS] = 0
    sums, counts = (
        ndimage.convolve(each, np.ones((3, 3)), mode="constant")
        for each in (struck.array * good, good)
    )
    assert_allclose(erased, np.where(good, struck.array, sums / counts), atol=1e-4)


def test_find_regions():
    (image, *_), (count, regions) = call("find_regions")
    labels, expected = ndimage.label(image > 5)
    assert count == expected == 2
    for label, region in enumerate(regions[:count], 1):
        spot = image * (labels == label)
        assert region["height"] == spot.max()
        assert region["area"] == np.count_nonzero(spot > spot.max() / 2)
    assert_allclose(np.column_stack([regions["x"], regions["y"]])[:2], SPOTS, atol=0.3)


def test_fit_stars():
    _, (_, stars) = call("fit_stars")
    assert_allclose(stars["value"][:, :2], SPOTS, atol=0.005)
    assert_allclose(stars["value"][:, 2], [4000, 2500], rtol=0.01)


def test_fit_stamped_stars():
    _, (_, stars) = call("fit_stamped_stars")
    x, y, flux, _, width, length2, angle, _ = stars["value"].T
    assert_allclose(np.column_stack([x, y]), SPOTS, atol=0.005)
    assert_allclose([flux, width], [FLUXES, [1.2, 1.2]], rtol=0.01)
    assert_allclose(
        [length2, angle], [(PATHS**2).sum(axis=1), np.arctan2(*PATHS.T[::-1])], atol=0.15
    )
    assert angle[1] == pytest.approx(np.arctan2(-5, 9), abs=0.001)


def test_draw_stamped_stars():
    _, (_, pictures) = call("draw_stamped_stars")
    for drawn, expected in zip(pictures, lopsided_pictures(), strict=True):
        assert_allclose(drawn, expected, atol=0.003 * expected.max())


def test_back_project():
    """It is the transpose of drawing: ⟨draw(table), picture⟩ = flux × ⟨table, patch⟩."""
    (_, stars, *_), tables = valid_calls()["back_project"], valid_calls()["draw_stamped_stars"][1]
    pictures = np.roll(lopsided_pictures(), (1, -1), axis=(1, 2)).astype(np.float32)
    _, patches = run("back_project", (pictures, stars, STEP, Out(np.zeros_like(tables))))
    overlaps = (lopsided_pictures() * pictures).sum(axis=(1, 2))
    assert_allclose(FLUXES * (tables * patches).sum(axis=(1, 2)), overlaps, rtol=0.02)


def test_stars_in_cone():
    (rays, axis, cosine, _), (count, found) = call("stars_in_cone")
    assert 0 < count < len(rays)
    assert_array_equal(found[:count], np.flatnonzero(rays @ axis > cosine))


def test_blend_stars():
    arguments, (_, vectors, fluxes, _) = call("blend_stars")
    assert_allclose(vectors[0], np.average(arguments[3].array, axis=0, weights=[3, 0, 1]))
    assert_array_equal(fluxes, [4, 2, 0])


def test_pair_up():
    (points, _, partners, *_), (count, paired, chosen) = call("pair_up")
    assert count == len(points)
    assert_array_equal(chosen, KDTree(partners).query(points[paired])[1])


def test_pair_equations():
    (points, own, partners, others, flows, *_), (_, errors, design, variances) = call(
        "pair_equations"
    )
    values, axes = (each[..., ::-1] for each in np.linalg.eigh(own + others[::-1]))
    expected = np.einsum("nij,ni->nj", axes, points - partners[::-1])
    assert_allclose(variances, values)
    assert_allclose(np.abs(errors), np.abs(expected))  # an axis may point either way
    signs = np.sign(errors * expected)[..., None]
    assert_allclose(design, signs * (axes.transpose(0, 2, 1) @ flows[::-1]))


def test_log_odds_of_pairs():
    (_, area, _, _, misses, variances, partners), (log_odds,) = call("log_odds_of_pairs")
    densities = [
        multivariate_normal.pdf(m, (0, 0), v) for m, v in zip(misses, variances, strict=True)
    ]
    identities = np.array([3.5 / 4**2 * (1 + 3.5 / partners), 4.5 / 6**2 * (1 + 4.5 / partners)])
    # Both of two are paired with probability 1/3, and stopping at two costs 1/2.
    assert log_odds == pytest.approx(np.log(np.prod(area * identities * densities) / 6))


def fitted(errors, design, prior_errors, precisions, weights):
    roots = np.sqrt(np.append(weights, precisions))
    rows = np.vstack([design.reshape(-1, 3), np.eye(3)]) * roots[:, None]
    step = np.linalg.lstsq(rows, np.append(errors, prior_errors) * roots, rcond=None)[0]
    return step, np.linalg.inv(rows.T @ rows)


def test_least_squares():
    arguments, (summary, step, covariance, residuals) = call("least_squares")
    expected = fitted(*arguments[:4], arguments[7])
    assert_allclose(step, expected[0])
    assert_allclose(covariance, expected[1])
    assert_allclose(residuals, arguments[0] - arguments[1] @ step)
    chi2 = (arguments[7] * residuals**2).sum(axis=1)
    assert_allclose(summary, [np.linalg.slogdet(covariance)[1], chi2.sum(), chi2.max()])


def test_cross_validate():
    arguments, (*_, chi2, _) = call("cross_validate")
    (errors, design), (weights, variances, floors) = arguments[:2], arguments[7:10]
    expected = np.zeros_like(chi2)
    for star, axis in np.ndindex(errors.shape):
        others, row = weights.copy(), design[star, axis]
        others[star, axis] = 0
        step, covariance = fitted(*arguments[:4], others)
        spread = variances[star, axis] + floors + row @ covariance @ row
        expected[:, star] += (errors[star, axis] - row @ step) ** 2 / spread
    assert_allclose(chi2, expected)


def test_weighted_median():
    (values, weights), (median,) = call("weighted_median")
    assert median == np.median(np.repeat(values, weights.astype(int)))


def test_project():
    (_, rays, *_), (_, pixels, flows) = call("project")
    expected, by_rotation = opencv_pixels(rays)
    assert_allclose(pixels, expected)
    assert_allclose(flows, -by_rotation, atol=1e-6)  # the camera turns, and not the rays


def test_unproject():
    (_, pixels, *_), (_, rays, slopes) = call("unproject")
    assert_allclose(opencv_pixels(rays)[0], pixels, atol=1e-6)
    assert_allclose(
        opencv_pixels(rays + slopes @ (0.01, 0.02))[0] - pixels, [[0.01, 0.02]] * 6, 1e-3
    )


def test_project_stars():
    arguments, (count, _, pixels, _, _, gates) = call("project_stars")
    expected, slopes = opencv_pixels(arguments[6])
    assert count == 6
    assert_allclose(pixels, expected, atol=1e-5)
    assert_allclose(gates, slopes @ arguments[3] @ slopes.transpose(0, 2, 1), atol=1e-8)


def test_read_boxes():
    (image, boxes, *_), (_, residual, skies) = call("read_boxes")
    assert_allclose(residual, (image - 100) * inside(boxes), atol=1.5)
    assert_allclose(skies[:, :2], [[100, 2]] * 2, atol=0.5)


def test_filter_boxes():
    (image, boxes, taps, *_), (_, filtered, peaks) = call("filter_boxes")
    assert_allclose(filtered, cv2.sepFilter2D(image, -1, taps, taps) * inside(boxes), atol=1e-3)
    assert_allclose(peaks[:, :2], SPOTS, atol=0.05)


def test_clear_boxes():
    (boxes, image), (_, cleared) = call("clear_boxes")
    assert_array_equal(cleared, image.array * ~inside(boxes))


def test_search_triangles():
    (sky, *_, rays, errors, _, _, _, slack, _, _, _, _), (_, [hit]) = call("search_triangles")
    corners, stars = hit["seeds"]
    assert_array_equal(stars, stars_near_the_pole()[corners])
    assert hit["scale"] == pytest.approx(1, abs=1e-4)
    # Every witness is a star, so the odds are those of step 4 with no miss.
    a, b, c = sky[stars]
    others = np.delete(np.arange(len(rays)), corners)
    witnesses = others[np.argsort(-rays[others] @ (a + b + c))[:10]]
    size, middle = np.linalg.norm(a - b), (a + b) / np.linalg.norm(a + b)
    levers = np.linalg.norm(rays[witnesses] - middle, axis=1) / size
    radii = errors[0] + (errors[0] + slack * size) * (0.5 + levers)
    ranks = np.maximum(stars_near_the_pole()[witnesses], stars.max())
    assert hit["score"] == pytest.approx(np.log(0.5 + 1 / (ranks * radii**2)).sum(), abs=0.01)


def test_search_crowd():
    (sky, *_, rays, errors, _, _, _, slack, _, _, _, _, _), (_, [hit]) = call("search_crowd")
    (corners, stars), (witnesses, found) = hit["seeds"], hit["witnesses"][:, :11]
    assert_array_equal(stars, stars_near_the_pole()[corners])
    assert_array_equal(found, stars_near_the_pole()[witnesses])
    others = np.delete(np.arange(len(rays)), corners)
    assert_array_equal(witnesses, others[np.argsort(-rays[others] @ rays[corners.max()])])
    a, b, _ = sky[stars]
    size, middle = np.linalg.norm(a - b), (a + b) / np.linalg.norm(a + b)
    levers = np.linalg.norm(rays[witnesses] - middle, axis=1) / size
    radii = errors[0] + (errors[0] + slack * size) * (0.5 + levers)
    factors = 0.9 + 0.2 / (np.maximum(found, stars.max()) * radii**2)
    assert hit["witness_count"] == 11
    # Two more witnesses are the other corners, which find no new star.
    assert hit["score"] == pytest.approx(np.log(factors.prod() * 0.9**2), abs=0.01)


def test_resample():
    (image, places, *_), (_, values) = call("resample")
    expected = ndimage.map_coordinates(image, [places[..., 1], places[..., 0]], order=1)
    assert_allclose(values, expected, rtol=1e-5)


def test_combine_layers():
    arguments, (_, stack) = call("combine_layers")
    assert_allclose(stack, np.median(arguments[4::2], axis=0), atol=1e-5)

import numpy as np
from scipy.spatial import cKDTree

from helpers import draw_spots
from star_tracker import Camera, Frame, Settings
from star_tracker.extraction.extractor import Extractor


def test_streaks_drawn_by_hand_cut_ones_included():
    """A roll of 4° about the image centre, drawn as a chain of spots."""
    rng, centre = np.random.default_rng(0), np.array([249.5, 199.5])
    middles = np.vstack([rng.uniform(25, (475, 375), (25, 2)), [(3, 30), (496, 360), (440, 2)]])
    image = np.full((400, 500), 300.0)
    for angle in np.radians(np.linspace(-2, 2, 61)[1::2]):
        turned = (middles - centre) @ [
            [np.cos(angle), np.sin(angle)],
            [-np.sin(angle), np.cos(angle)],
        ]
        image += draw_spots(image.shape, centre + turned, [300] * len(middles))
    found = Extractor(Settings()).extract(
        Frame(rng.poisson(image), Camera(500, 400, 900.0, 900.0, *centre))
    )
    np.testing.assert_allclose(np.abs(np.degrees(found.smear.turn_rad)), (0, 0, 4), atol=0.05)
    distances, _ = cKDTree(found.positions_px).query(middles)
    assert np.median(distances) < 0.15
    assert distances[-3:].max() < 0.5

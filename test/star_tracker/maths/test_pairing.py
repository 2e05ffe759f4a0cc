import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from star_tracker.maths.pairing import above_chance, log_odds_of_pairs, pair_up


@given(st.integers(0, 2**32))
def test_each_point_pairs_with_the_nearest_partner_that_no_nearer_point_wants(seed):
    rng = np.random.default_rng(seed)
    places, partners = rng.uniform(0, 10, (2, 20, 2))
    shapes = rng.normal(0, 0.2, (20, 2, 2))
    gates = shapes @ shapes.transpose(0, 2, 1) + 0.01 * np.eye(2)
    offsets = places[:, None] - partners
    chi2 = np.einsum("npi,nij,npj->np", offsets, np.linalg.inv(gates), offsets)
    winners = {}
    for place in np.argsort(chi2.min(axis=1)):
        if chi2[place].min() < 16:
            winners.setdefault(chi2[place].argmin(), place)
    paired, found = pair_up(places, gates, partners, np.zeros_like(gates), area=1e9)
    assert dict(zip(found, paired, strict=True)) == winners


def test_in_a_crowd_faint_partners_that_are_found_by_chance_are_left_out():
    rng = np.random.default_rng(0)
    points, partners = rng.uniform(0, 500, (300, 2)), rng.uniform(0, 500, (600, 2))
    points[100:120] = partners[:20]
    points[200:205] = partners[200::80]
    covariances = np.tile(0.5 * np.eye(2), (300, 1, 1))
    paired, found = pair_up(points, covariances, partners, np.zeros((600, 2, 2)), area=500**2)
    assert set(range(100, 120)) <= set(paired)
    assert found.max() < 100


def test_pairs_that_are_one_in_ten_are_above_chance():
    paired, gates = np.arange(9, 300, 10), np.tile(np.eye(2), (300, 1, 1))
    assert len(above_chance(paired, gates, 0.02 / (16 * math.pi))) == 30


@pytest.mark.parametrize(("count", "stars"), [(300, 15), (3000, 1500)])
def test_the_odds_of_stars_that_come_last_in_a_crowd(count, stars):
    points = np.column_stack([np.arange(count), np.zeros(count)])  # too far apart to crowd
    area, variance, found = 10.0, 1e-6, np.arange(stars)
    log_odds = log_odds_of_pairs(
        points, area, count - stars + found, found + 1, np.zeros((stars, 2)),
        np.full((stars, 2), variance),
    )  # fmt: skip
    gains = area / (2 * math.pi * variance) * (found + 3.5) / (2 * found + 4) ** 2
    which = -math.log((count + 1) * math.comb(count, stars))
    assert log_odds == pytest.approx(
        np.log(gains).sum() + which - math.log(2 * count * (count - 1))
    )


def test_chance_seldom_gives_a_crowd_good_odds():
    """Markov's inequality, with points that are paired as a match pairs them."""
    rng, log_odds = np.random.default_rng(0), []
    covariances = np.tile(np.eye(2), (300, 1, 1))
    for _ in range(200):
        points, partners = rng.uniform(0, 300, (2, 300, 2))
        paired, found = pair_up(points, covariances, partners, 0 * covariances, area=300**2)
        misses = points[paired] - partners[found]
        log_odds.append(
            log_odds_of_pairs(points, 300**2, paired, found + 1, misses, np.ones_like(misses))
        )
    assert np.mean(np.array(log_odds) > math.log(20)) <= 1 / 20

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from star_tracker.maths.pairing import pair_up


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

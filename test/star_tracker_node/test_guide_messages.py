"""A guide survives its message, to the last bit."""

from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest

from flights import TURN_DEG_S, mirrored, sky, uncalibrated
from odd_spots import comet, glimpse
from star_tracker import Settings, Tracker
from star_tracker.identification.identifier import Identifier
from star_tracker.model.response import TYPICAL

START_NS = 1_790_000_000_123_456_789  # more digits than a float holds


@pytest.fixture
def send(ros):
    from rclpy.serialization import deserialize_message, serialize_message

    from star_tracker_node.guide_messages import GuideReader, guide_message
    from star_tracker_node.publishing import header

    reader = GuideReader()

    def send(guide):
        message = guide_message(header(START_NS, "eye"), guide)
        return reader.read(deserialize_message(serialize_message(message), type(message)))

    return send


def assert_same(got, sent, name="guide"):
    """Field by field, so that one which is added later is compared too."""
    if is_dataclass(sent) or hasattr(sent, "_fields"):
        assert type(got) is type(sent), name
        for part in getattr(sent, "_fields", None) or [field.name for field in fields(sent)]:
            assert_same(getattr(got, part), getattr(sent, part), f"{name}.{part}")
    else:
        np.testing.assert_array_equal(got, sent, err_msg=name)


def guides(alter, tracking=True):
    identifier = Identifier(Settings(tracking=tracking))
    for frame, _ in sky(TURN_DEG_S).frames(3):
        frame = replace(alter(frame), stamp_ns=START_NS + frame.stamp_ns)
        assert identifier.track(Tracker().solve(frame).centroids, None).attitude
        yield identifier.guide


def with_response(frame):
    return replace(frame, camera=replace(frame.camera, response=TYPICAL))


def of_unknown_field(frame):
    return uncalibrated(frame, None)


@pytest.mark.parametrize("alter", [mirrored, of_unknown_field, with_response])
def test_every_field_survives(send, alter):
    first, _, last = guides(alter)
    assert not first.lock.spin
    assert last.lock.spin.acceleration_rad_s2.all()
    # As after a frame that was not solved, through a lens that leaves some scatter.
    unsolved = replace(
        last, stamp_ns=last.stamp_ns + 1, stars=None, is_unmatched=True,
        lock=replace(last.lock, scatter_px=0.3),
    )  # fmt: skip
    assert last.stars.smear
    round_among_clutter = replace(last, stars=last.stars._replace(smear=None), is_cluttered=True)
    for guide in (first, last, unsolved, round_among_clutter):
        assert_same(send(guide), guide)


def test_a_spot_and_its_cutouts_survive(send):
    from rclpy.serialization import deserialize_message, serialize_message

    from star_tracker_node.conversions import extraction_message, with_extraction
    from star_tracker_node.publishing import header

    tracker = Tracker()
    *_, centroids = (tracker.process(glimpse(comet, number)[0]).centroids for number in range(3))
    guide = replace(next(guides(replace)), spot=tracker.spot, wants_cutouts=True)
    assert guide.spot and centroids.cutouts
    assert_same(send(guide), guide)
    message = extraction_message(header(START_NS, "eye"), centroids)
    message = deserialize_message(serialize_message(message), type(message))
    received = with_extraction(replace(centroids, cutouts=()), message)
    for got, sent in zip(received.cutouts, centroids.cutouts, strict=True):
        assert_same(got, sent)


def test_no_guide_and_no_lock_survive(send):
    guide = next(guides(replace, tracking=False))
    assert guide.lock is None
    assert_same(send(guide), guide)
    assert send(None) is None


def test_a_reader_keeps_its_camera_until_the_lens_changes(send):
    guide = next(guides(replace))
    assert send(guide).camera is send(guide).camera
    refocused = replace(guide.camera, fx=1500.0)
    assert send(replace(guide, camera=refocused)).camera == refocused

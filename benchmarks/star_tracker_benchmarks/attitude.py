"""Attitude at rest: accuracy, false matches, and real frames."""

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.identification.identifier import Identifier
from star_tracker.io.images import read_image
from star_tracker.maths.geometry import ARCSEC_RAD, from_ra_dec
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude
from star_tracker.settings import Settings
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator, Truth
from star_tracker.simulation.scenes import SCENES, Scene
from star_tracker.tracker import Tracker, solve
from star_tracker_benchmarks.harness import Plan, Score, Table, arcsec


def still_frame(scene: Scene, rng: np.random.Generator) -> tuple[Frame, Truth]:
    motion = Motion.steady(random_attitude(rng))
    return Simulator(scene, motion, int(rng.integers(2**31))).render(0)


def still_frames(plan: Plan, name: str, scene: Scene, count: int) -> Iterator[tuple[Frame, Truth]]:
    for rng in plan.trials(name, count):
        yield still_frame(scene, rng)


def _score(frames: Iterator[tuple[Frame, Truth]], settings: Settings) -> Score:
    score, tracker = Score(), Tracker(settings)
    for frame, truth in frames:
        attitude = tracker.solve(frame).attitude
        score.add_attitude(attitude, truth.icrs_from_camera, truth.information_rad2)
    return score


def at_rest(plan: Plan) -> Table:
    table = Table(
        "At rest",
        "300 random attitudes a scene, lost in space, with the calibration given.",
        f"Scene | {Score.COLUMNS} | RMS x, y, z (″)",
    )
    crowded = replace(SCENES["array"], false_stars=30)
    for name, scene in (SCENES | {"array, 30 false stars": crowded}).items():
        score = _score(still_frames(plan, name, scene, 300), Settings())
        table.add(name, *score.cells(), arcsec(score.rms))
    return table


def methods(plan: Plan) -> Table:
    table = Table(
        "Selectable methods",
        "The same 100 frames of `array` for each method, clean and with 10 false stars.",
        f"Method | False stars | {Score.COLUMNS}",
    )
    choices = {
        "default": Settings(),
        "centre of gravity": Settings(centroid_method="cog"),
        "weighted centre of gravity": Settings(centroid_method="weighted_cog"),
        "geometric voting": Settings(identification_method="voting"),
    }
    for false_stars in (0, 10):
        scene = replace(SCENES["array"], false_stars=false_stars)
        for name, settings in choices.items():
            score = _score(still_frames(plan, "methods", scene, 100), settings)
            table.add(name, false_stars, *score.cells())
    return table


def false_matches(plan: Plan) -> Table:
    table = Table(
        "False matches",
        "10,000 centroid lists a row, on the four cameras, one in 50 of them with the field of "
        "view only known to 10%. Mixed fields lose up to 60% of their stars and gain up to 20 "
        "false ones; the others hold 4 to 30 false stars.",
        "Fields | Count | Attitudes | Wrong",
    )
    identifier = Identifier(Settings(tracking=False))
    cameras = [scene.camera for scene in SCENES.values()]
    for name, mixed in (("false and missing stars", True), ("false stars alone", False)):
        score = Score()
        for rng in plan.trials(name, 10_000):
            camera, truth = cameras[rng.integers(len(cameras))], random_attitude(rng)
            centroids = simulate_centroids(
                camera, truth, rng, faintest=5.0 if camera.fov_deg > 40 else 6.0,
                missing_share=rng.uniform(0, 0.6) if mixed else 1.0,
                false_stars=int(rng.integers(0, 21) if mixed else rng.integers(4, 31)),
            )  # fmt: skip
            if rng.uniform() < 0.02:
                fov_deg = camera.fov_deg * rng.uniform(0.91, 1.1)
                rough = Camera.from_fov(camera.width, camera.height, fov_deg)
                centroids = replace(centroids, camera=rough)
                # With no calibration, the optical frame's z goes through the image centre.
                truth = truth * axis_from_centre(camera)
            score.add_attitude(identifier.identify(centroids), truth)
        table.add(
            name, score.trials, len(score.errors), score.wrong if mixed else len(score.errors)
        )
    return table


def axis_from_centre(camera: Camera) -> Rotation:
    """To the optical frame, from one whose z goes through the image centre."""
    return Rotation.from_rotvec(np.cross((0, 0, 1), camera.unproject(camera.centre_px)[0]))


def agrees_with_reference(attitude: Attitude, entry: dict[str, Any]) -> bool:
    found = from_ra_dec(*np.radians([attitude.ra_deg, attitude.dec_deg]))
    reference = from_ra_dec(*np.radians([entry["ra_deg"], entry["dec_deg"]]))
    turn_deg = (attitude.north_angle_deg - entry["north_angle_deg"] + 180) % 360 - 180
    near = np.linalg.norm(found - reference) < entry["tolerance_arcsec"] * ARCSEC_RAD
    return bool(near and abs(turn_deg) < 0.5)


def real_frames(plan: Plan) -> Table | None:
    if not plan.frames:
        return None
    table = Table(
        "Real frames",
        "Other people's sky frames and darks, against the solutions of public solvers. Right "
        "means the centre within the reference's tolerance and north within 0.5°.",
        "Field of view given | Sky frames | Right | Wrong | Darks | Attitudes from darks",
    )
    entries = json.loads((plan.frames / "manifest.json").read_text())
    sky = [entry["expect"] == "solve" for entry in entries]
    for name, factor in (("10% low", 0.9), ("10% high", 1.1), ("none", 0.0)):
        right = wrong = from_darks = 0
        for entry, has_stars in zip(entries, sky, strict=True):
            pixels = read_image(plan.frames / entry["file"])
            attitude = solve(pixels, fov_deg=factor * entry["fov_deg"] or None)
            if attitude:
                good = has_stars and agrees_with_reference(attitude, entry)
                right += good
                wrong += has_stars and not good
                from_darks += not has_stars
        table.add(name, sum(sky), right, wrong, len(sky) - sum(sky), from_darks)
    return table

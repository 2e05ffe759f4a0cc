"""The coverage planner, beside the rendered pipeline and beside the papers."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from star_tracker.catalogue.stars import Catalogue
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.simulation.coverage import Planner, Survey, even_attitudes
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, Scene, pinhole
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score, Table, arcsec, percent
from star_tracker_benchmarks.rate import AXIS

_RENDERED = (("wide", 0.0), ("wide", 1.0), ("array", 0.0), ("tumble", 10.0), ("rolling", 1.0))
_CHUNK_FIELDS = 5000


def nth_magnitudes(camera: Camera, attitudes: Rotation, count: int, faintest: float) -> Array:
    """Of the `count` brightest stars of each field; infinite for those fainter than `faintest`."""
    catalogue = Catalogue.hipparcos()
    vectors = catalogue.vectors_icrs[catalogue.magnitudes <= faintest + 1e-9]
    corners = camera.unproject(pixel_grid(camera, 2))
    reach = 1.01 * np.linalg.norm(corners - (0, 0, 1), axis=1).max()
    tree, matrices = cKDTree(vectors), attitudes.as_matrix()
    magnitudes = np.full((len(matrices), count), np.inf)
    for start in range(0, len(matrices), _CHUNK_FIELDS):
        boresights = cKDTree(matrices[start : start + _CHUNK_FIELDS, :, 2])
        near = boresights.sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = near[np.lexsort((near["j"], near["i"]))]
        rays = np.einsum("ni,nij->nj", vectors[near["j"]], matrices[start + near["i"]])
        near = near[camera.contains(camera.project(rays))]
        ranks = np.arange(len(near)) - np.searchsorted(near["i"], near["i"])
        near, ranks = near[ranks < count], ranks[ranks < count]
        magnitudes[start + near["i"], ranks] = catalogue.magnitudes[near["j"]]
    return magnitudes


def rendered(scene: Scene, rate_rad_s: Array, attitudes: list[Rotation]) -> tuple[Array, Score]:
    """Stars found and errors, from pixels. A slewing camera has one earlier frame, for its rate."""
    tracker, counts, score = Tracker(), [], Score()
    for seed, attitude in enumerate(attitudes):
        simulator = Simulator(scene, Motion.steady(attitude, rate_rad_s), seed)
        tracker.reset()
        if rate_rad_s.any():
            tracker.process(simulator.render(0)[0])
        frame, truth = simulator.render(scene.period_s)
        report = tracker.process(frame)
        counts.append(len(report.centroids))
        score.add_attitude(report.attitude, truth.icrs_from_camera)
    return np.array(counts), score


def sky_coverage(plan: Plan) -> Table:
    table = Table(
        "Sky coverage",
        "A predicted row is what `star-tracker coverage` says of 50 random fields. The rendered "
        "row below it is what the tracker then does with them. The last rows repeat two papers' "
        "cases, with their fields of view and no colour. There, every star down to the magnitude "
        "is taken as seen: stars are counted in 200,000 fields, and 1,000 fields are identified. "
        "In a matched row, the magnitude is chosen so that as many fields hold 3 stars as "
        "McVittie found. [coverage.md](coverage.md) explains the differences.",
        "Case | Source | Magnitude | Mean stars | ≥ 2 stars | ≥ 3 | ≥ 4 | Solved | Wrong | "
        "RMS x, y, z (″)",
    )
    for name, speed_deg_s in _RENDERED:
        _beside_renderer(table, plan, name, speed_deg_s)
    _beside_papers(table, plan)
    return table


def _beside_renderer(table: Table, plan: Plan, name: str, speed_deg_s: float) -> None:
    scene, rate_rad_s = SCENES[name], math.radians(speed_deg_s) * AXIS
    case = f"`{name}`, {speed_deg_s:g}°/s"
    starts = [random_attitude(rng) for rng in plan.trials(case, 50)]
    turn = Rotation.from_rotvec(rate_rad_s * scene.period_s)
    planner = Planner(scene, rate_rad_s)
    survey = planner.survey(
        [start * turn for start in starts] * 4, np.random.default_rng(plan.seed)
    )
    limit = f"{min(planner.limiting_magnitude, scene.faintest_magnitude):.2f}"
    table.add(case, "predicted", limit, *_stars(survey.star_counts), *_outcome(survey))
    counts, score = rendered(scene, rate_rad_s, starts)
    solved = percent(len(score.errors) - score.wrong, score.trials)
    table.add(case, "rendered", "–", *_stars(counts), solved, score.wrong, arcsec(score.rms))


def _beside_papers(table: Table, plan: Plan) -> None:
    rng, scale = np.random.default_rng(plan.seed), 10 if plan.quick else 1
    counted, identified = even_attitudes(200_000 // scale, rng), even_attitudes(1000 // scale, rng)
    rolling = SCENES["rolling"]
    cameras = {"Rawashdeh": rolling.camera, "McVittie": pinhole(2048, 2048, rolling.camera.fx)}
    magnitudes = {name: nth_magnitudes(each, counted, 4, 5.75) for name, each in cameras.items()}

    def add(author: str, variant: str, faintest: float, *claims: str) -> None:
        table.add(author + variant, "paper", *claims, "–", "–")
        faintest += 1e-6
        # With the light of a lens a stop faster, no star above the cut is missed.
        scene = replace(
            rolling,
            camera=cameras[author],
            zero_magnitude_e_s=2 * rolling.zero_magnitude_e_s,
            faintest_magnitude=faintest,
        )
        survey = Planner(scene).survey((identified[n] for n in range(len(identified))), rng)
        shares = [f"{np.mean(nth < faintest):.3%}" for nth in magnitudes[author].T[1:]]
        cells = f"{faintest:.2f}", float(survey.star_counts.mean()), *shares, *_outcome(survey)
        table.add(author + variant, "predicted", *cells)

    def matching(share: float) -> float:
        """The magnitude that puts three stars in this share of McVittie's fields."""
        return float(np.sort(magnitudes["McVittie"][:, 2])[int(share * len(counted))])

    add("Rawashdeh", "", 5.75, "5.75", "–", "–", "over 99.99%", "–", "–")
    # The shares are from his table 6.2, at 16 mm.
    monochrome = "–", "–", "77.95%", "62.55%", "74.3%"
    add("McVittie", ", monochrome", 5.25, "about 5.25", *monochrome)
    add("McVittie", ", monochrome, matched", matching(0.7795), "–", *monochrome)
    mosaic = "–", "84.2%", "65.15%", "–", "65.15%"
    add("McVittie", ", mosaic, matched", matching(0.6515), "–", *mosaic)


def _stars(counts: Array) -> tuple[object, ...]:
    return float(counts.mean()), *(f"{np.mean(counts >= n):.1%}" for n in (2, 3, 4))


def _outcome(survey: Survey) -> tuple[object, ...]:
    solved = percent(int(survey.solved.sum()), len(survey.solved))
    return solved, int(survey.wrong.sum()), arcsec(survey.rms_rad)

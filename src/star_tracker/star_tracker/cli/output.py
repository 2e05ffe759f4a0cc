"""One record for each frame, printed as JSON for programs or as a table for people."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from star_tracker.errors import InputError
from star_tracker.maths.geometry import ARCSEC_RAD, to_quaternion
from star_tracker.model.lens import CalibrationChange
from star_tracker.model.results import Cause
from star_tracker.tracker import Report

Record = dict[str, Any]

_ATTITUDE_KEYS = (
    "ra_deg", "dec_deg", "north_angle_deg", "fov_deg", "mirrored", "residual_px",
    "false_match_probability", "calibration_error_px", "refuted_fov_deg",
)  # fmt: skip
_RATE_KEYS = (
    "rate_rad_s", "rate_covariance", "rate_time", "rate_method", "rate_reason", "chord",
    "relative_quaternion_xyzw", "relative_to_time", "rate_verified", "rate_cause", "time_sigma_s",
)  # fmt: skip
_RATE_HEADING = f"{'rate °/s about x, y, z':>29} {'by':>5} "
_HEADING = (
    f"{'RA °':>10} {'Dec °':>10} {'north °':>8} {'field °':>8} {'stars':>5} {'σ ″ x, y, z':>18}"
    f" {'false':>5}"
)


def make_record(name: str, report: Report | InputError, with_rate: bool = False) -> Record:
    """Every key is always there; those with nothing to say are null."""
    return _attitude_record(name, report) | (_rate_record(report) if with_rate else {})


def _rate_record(report: Report | InputError) -> Record:
    record: Record = dict.fromkeys(_RATE_KEYS)
    if isinstance(report, InputError):
        return record | {"rate_reason": str(report), "rate_cause": Cause.BAD_INPUT.value}
    if chord := report.chord_rate:
        record["chord"] = {
            "rate_rad_s": chord.rate_rad_s.tolist(),
            "method": chord.method,
            "sign_known": chord.sign_known,
        }
    if relative := report.relative_attitude:
        record["relative_quaternion_xyzw"] = to_quaternion(relative.reference_from_camera).tolist()
        record["relative_to_time"] = relative.reference_stamp_ns / 1e9
    if not (rate := report.rate):
        return record | {"rate_reason": rate.reason, "rate_cause": rate.cause.value}
    return record | {
        "rate_rad_s": rate.rate_rad_s.tolist(),
        "rate_covariance": rate.covariance_rad2_s2.tolist(),
        "rate_time": rate.stamp_ns / 1e9,
        "rate_method": rate.method,
        "rate_verified": rate.verified,
        "time_sigma_s": rate.stamp_sigma_s if rate.method == "gyro" else None,
    }


def _attitude_record(name: str, report: Report | InputError) -> Record:
    record: Record = {"file": name, "time": None, "solved": False, "reason": None}
    record |= dict.fromkeys(("quaternion_xyzw", "attitude_covariance", *_ATTITUDE_KEYS))
    record["calibration_change"] = record["cause"] = None
    record |= {
        "stars": [],
        "detections": 0,
        "windows": 0,
        "masked_share": 0.0,
        "false_candidates": None,
        "timing_ms": {"total": 0.0},
    }
    if isinstance(report, InputError):
        return record | {"reason": str(report), "cause": Cause.BAD_INPUT.value}

    record["time"] = report.centroids.stamp_ns / 1e9 if report.centroids.timed else None
    record["detections"], record["timing_ms"] = len(report.centroids), report.timing_ms
    record["masked_share"] = report.centroids.masked_share
    record["windows"], attitude = report.centroids.window_count, report.attitude
    if not attitude:
        return record | {"reason": attitude.reason, "cause": attitude.cause.value}
    if change := attitude.calibration_change:
        record["calibration_change"] = change._asdict()
    stars = zip(attitude.star_positions_px.tolist(), attitude.star_ids.tolist(), strict=True)
    return record | {key: getattr(attitude, key) for key in _ATTITUDE_KEYS} | {
        "solved": True,
        "false_candidates": len(report.centroids) - len(attitude.star_ids),
        "quaternion_xyzw": attitude.quaternion_xyzw.tolist(),
        "attitude_covariance": attitude.covariance_rad2.tolist(),
        "stars": [{"x": x, "y": y, "hip": hip} for (x, y), hip in stars],
    }  # fmt: skip


def describe_view(record: Record) -> str:
    """What else a frame held. Only a solution tells the false candidates from the stars."""
    masked = f"{record['masked_share']:.0%} masked"
    if not record["solved"]:
        return f"{record['detections']} candidates, {masked}"
    return f"{len(record['stars'])} stars, {record['false_candidates']} false candidates, {masked}"


class Printer:
    """Prints records under a progress bar, and works out the exit status."""

    def __init__(self, total: int, as_json: bool, with_rate: bool = False) -> None:
        self._as_json = as_json
        self._bar = tqdm(total=total, unit=" frames", leave=False, disable=as_json or None)
        self._measured = self._bad_input = False
        if not as_json:
            self._bar.write(f"{_RATE_HEADING * with_rate}{_HEADING} masked  file")

    def complain(self, error: InputError) -> None:
        self._bad_input = True
        self._bar.write(f"star-tracker: {error}", file=sys.stderr)

    def show(self, record: Record) -> None:
        self._measured |= record["solved"] or bool(record.get("rate_method"))
        self._bar.write(
            json.dumps(record, allow_nan=False)
            if self._as_json
            else _rate_cells(record) + _row(record)
        )
        sys.stdout.flush()
        self._bar.update()

    def finish(self) -> int:
        self._bar.close()
        return 2 if self._bad_input else 0 if self._measured else 1


def _rate_cells(record: Record) -> str:
    if "rate_method" not in record:
        return ""
    if not record["rate_method"]:
        return f"{record['rate_reason'][: len(_RATE_HEADING) - 1]:{len(_RATE_HEADING)}}"
    cells = [f"{value:9.4f}" for value in np.degrees(record["rate_rad_s"])]
    return f"{' '.join(cells)} {record['rate_method']:>5} "


def printable_name(record: Record) -> str:
    """A file's name may hold anything, escape sequences included."""
    return "".join(c if c.isprintable() else "?" for c in Path(record["file"]).name)


def _row(record: Record) -> str:
    name = printable_name(record)
    masked = f"{record['masked_share']:6.0%}"
    unverified = " (the rate is unverified)" if record.get("rate_verified") is False else ""
    if not record["solved"]:
        reason = record["reason"].removeprefix(f"{record['file']}: ")
        return f"{'no attitude':^{len(_HEADING)}} {masked}  {name}: {reason}{unverified}"
    sigmas = np.sqrt(np.diag(record["attitude_covariance"])) / ARCSEC_RAD
    notes = " (mirrored)" if record["mirrored"] else ""
    if given_deg := record["refuted_fov_deg"]:
        notes += f" (the field of view is {record['fov_deg']:.1f}°, not the {given_deg:.1f}° given)"
    if change := record["calibration_change"]:
        notes += f" (the calibration is {CalibrationChange(**change)})"
    return (
        f"{record['ra_deg']:10.5f} {record['dec_deg']:10.5f} {record['north_angle_deg']:8.3f} "
        f"{record['fov_deg']:8.3f} {len(record['stars']):5} "
        f"{', '.join(f'{sigma:.1f}' for sigma in sigmas):>18} "
        f"{record['false_candidates']:5} {masked}  {name}{notes}{unverified}"
    )

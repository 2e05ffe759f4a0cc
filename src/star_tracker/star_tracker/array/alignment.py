"""How each camera of an array sits against the reference: measured, refined, saved and loaded."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.io.text import read_yaml
from star_tracker.maths.geometry import Array, rotation_matrix, rotation_vector, to_quaternion

FORMAT_VERSION = 1
_MOVED_CHI2 = 100.0
_MOVED_RAD = 1e-4
_GAIN_MEMORY = 10  # measurements


@dataclass(frozen=True, eq=False)
class Alignment:
    reference_from_camera: Array
    covariance_rad2: Array  # about the camera's axes
    gain: float  # brings the camera's starlight to the reference's
    count: int = 1  # frames behind it

    def refined(self, new: "Alignment") -> "Alignment":
        """The two together, or the new one alone if the camera has clearly been moved."""
        change = rotation_vector(self.reference_from_camera.T @ new.reference_from_camera)
        precision = np.linalg.inv(self.covariance_rad2 + new.covariance_rad2)
        if change @ precision @ change > _MOVED_CHI2 and np.linalg.norm(change) > _MOVED_RAD:
            return new
        share = self.covariance_rad2 @ precision
        return Alignment(
            self.reference_from_camera @ rotation_matrix(share @ change),
            self.covariance_rad2 - share @ self.covariance_rad2,
            self.gain + (new.gain - self.gain) / min(self.count + 1, _GAIN_MEMORY),
            self.count + 1,
        )


def save_alignments(alignments: dict[int, Alignment], path: str | Path) -> None:
    cameras = {
        camera: {
            "reference_from_camera_xyzw": to_quaternion(each.reference_from_camera).tolist(),
            "covariance_rad2": each.covariance_rad2.ravel().tolist(),
            "gain": float(each.gain),
            "frames": each.count,
        }
        for camera, each in sorted(alignments.items())
    }
    document = {"format_version": FORMAT_VERSION, "cameras": cameras}
    partial = Path(f"{path}.partial")  # a power cut must not cost the last good file
    partial.write_text(yaml.safe_dump(document, sort_keys=False, default_flow_style=None))
    os.replace(partial, path)


def load_alignments(path: str | Path) -> dict[int, Alignment]:
    document = read_yaml(path)
    if document.get("format_version") != FORMAT_VERSION:
        raise InputError(f"{path}: not an alignment file of format version {FORMAT_VERSION}")
    try:
        return {int(camera): _parse(entry) for camera, entry in document["cameras"].items()}
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: malformed alignment ({error})") from None


def _parse(entry: dict[str, Array]) -> Alignment:
    quaternion = np.array(entry["reference_from_camera_xyzw"], dtype=float).reshape(4)
    covariance = np.array(entry["covariance_rad2"], dtype=float).reshape(3, 3)
    gain = float(entry["gain"])
    if not (
        np.isfinite([*quaternion, gain]).all()
        and gain > 0
        and (np.linalg.eigvalsh(covariance) > 0).all()
    ):
        raise ValueError("a number is out of range")
    return Alignment(
        Rotation.from_quat(quaternion).as_matrix(), covariance, gain, int(entry["frames"])
    )

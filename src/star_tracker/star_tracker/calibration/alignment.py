"""How each camera of an array sits against the reference: refined, saved and loaded."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml
from scipy.spatial.transform import Rotation

from star_tracker.errors import InputError
from star_tracker.io.outputs import write_whole
from star_tracker.io.text import as_whole, read_yaml
from star_tracker.maths.geometry import Array, rotation_matrix, rotation_vector, to_quaternion

FORMAT_VERSION = 1
# A camera has been moved if a measurement is both 10σ and 20″ from the estimate. Starting again
# throws away every earlier frame, so both are chosen well above what noise or lens errors give.
_MOVED_CHI2 = 100.0
_MOVED_RAD = 1e-4
_GAIN_MEMORY = 10  # measurements; more would be steadier, and slower to follow a change of gain


@dataclass(frozen=True, eq=False)
class Alignment:
    """One camera of an array against the reference camera.

    Attributes:
        reference_from_camera: The 3×3 rotation from its optical frame to the reference's.
        covariance_rad2: Of a small rotation about the camera's axes.
        gain: The factor that brings the camera's starlight to the reference's.
        count: How many frames it was measured on.
    """

    reference_from_camera: Array
    covariance_rad2: Array
    gain: float
    count: int = 1

    def refined(self, new: "Alignment") -> "Alignment":
        """The two together, or the new one alone if the camera has clearly been moved.

        The mount is taken to be rigid, so this is a Kalman update of a constant. With R and P
        this rotation and covariance, and R′ and P′ the new ones:

        1. The innovation is the rotation vector δ = log(Rᵀ R′), with covariance S = P + P′.
        2. If δᵀ S⁻¹ δ and |δ| are both large, the camera was moved: start from the new one.
        3. Otherwise K = P S⁻¹, R ← R exp(K δ) and P ← P − K P.
        4. The gain is the mean of the first measurements, and a moving average from then on.
        """
        change = rotation_vector(self.reference_from_camera.T @ new.reference_from_camera)
        precision = np.linalg.pinv(self.covariance_rad2 + new.covariance_rad2)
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
    text = yaml.safe_dump(document, sort_keys=False, default_flow_style=None)
    write_whole(path, text, "the alignment")


def load_alignments(path: str | Path) -> dict[int, Alignment]:
    document = read_yaml(path)
    if as_whole(document.get("format_version")) != FORMAT_VERSION:
        raise InputError(f"{path}: not an alignment file of format version {FORMAT_VERSION}")
    try:
        return {int(camera): _parse(entry) for camera, entry in document["cameras"].items()}
    except (KeyError, ValueError, TypeError, AttributeError, OverflowError) as error:
        raise InputError(f"{path}: malformed alignment ({error})") from None


def _parse(entry: dict[str, Array]) -> Alignment:
    quaternion = np.array(entry["reference_from_camera_xyzw"], dtype=float).reshape(4)
    covariance = np.array(entry["covariance_rad2"], dtype=float).reshape(3, 3)
    gain, count = float(entry["gain"]), int(entry["frames"])
    if not (
        np.isfinite([*quaternion, *covariance.ravel(), gain]).all()
        and gain > 0
        and count >= 0
        and (np.linalg.eigvalsh(covariance) > 0).all()
    ):
        raise ValueError("a number is out of range")
    return Alignment(Rotation.from_quat(quaternion).as_matrix(), covariance, gain, count)

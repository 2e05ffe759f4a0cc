"""Small rotation and projection helpers, on plain arrays because they run many times a frame."""

import math
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

IDENTITY = np.eye(3)
IDENTITY.flags.writeable = False
ARCSEC_RAD = np.pi / (180 * 3600)
# What flipping x does to an axis of rotation, and to a 3×3 matrix.
MIRROR_AXIS = np.array([1, -1, -1])
MIRROR_COLUMNS = -MIRROR_AXIS  # to a matrix that takes the image's vectors to another frame
MIRROR_SIGNS = np.outer(MIRROR_AXIS, MIRROR_AXIS)
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])


def unit(vectors: Array) -> Array:
    return vectors / np.sqrt((vectors * vectors).sum(axis=-1, keepdims=True))


def cross(a: Array, b: Array) -> Array:
    """np.cross, without its overhead."""
    return a.take(_NEXT, -1) * b.take(_LAST, -1) - a.take(_LAST, -1) * b.take(_NEXT, -1)


def rotation_matrix(rotation_vector_rad: Array) -> Array:
    """Rodrigues: I + S sin θ / θ + S² (1 − cos θ) / θ², with S the vector's cross matrix."""
    x, y, z = np.asarray(rotation_vector_rad, dtype=float).tolist()
    angle = max(math.hypot(x, y, z), 1e-100)
    s, c = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    rows = (
        1 - c * (y * y + z * z), c * x * y - s * z, c * x * z + s * y,
        c * x * y + s * z, 1 - c * (x * x + z * z), c * y * z - s * x,
        c * x * z - s * y, c * y * z + s * x, 1 - c * (x * x + y * y),
    )  # fmt: skip
    return np.array(rows).reshape(3, 3)


def rotate(vectors: Array, rotation_vectors_rad: Array) -> Array:
    """Turn each vector by its own rotation vector (Rodrigues); the two broadcast."""
    angle = np.sqrt((rotation_vectors_rad**2).sum(axis=-1, keepdims=True))
    across = cross(rotation_vectors_rad, vectors)
    inward = cross(rotation_vectors_rad, across)
    return vectors + np.sinc(angle / np.pi) * across + np.sinc(angle / np.pi / 2) ** 2 / 2 * inward


def to_quaternion(matrix: Array) -> Array:
    """x, y, z, w with w ≥ 0. SciPy does this too, but takes a third of a second to import."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = matrix.tolist()
    products = np.array(  # four times the quaternion's outer product with itself
        [
            [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
            [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
            [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
            [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
        ]
    )
    row = products[products.diagonal().argmax()]
    return row / math.copysign(math.sqrt(row @ row), row[3])


def rotation_vector(matrix: Array) -> Array:
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = matrix.tolist()
    if (cosine := xx + yy + zz - 1) > 0:  # the quick way loses the axis towards half a turn
        x, y, z = zy - yz, xz - zx, yx - xy
        sine = max(math.hypot(x, y, z), 1e-300)  # both are twice what they are called
        scale = math.atan2(sine, cosine) / sine
        return np.array([x * scale, y * scale, z * scale])
    *axis, w = to_quaternion(matrix).tolist()
    sine = max(math.hypot(*axis), 1e-300)
    return np.array(axis) * (2 * math.atan2(sine, w) / sine)


def kd_tree(points: Array) -> Any:
    from scipy.spatial import cKDTree  # slow to import, and a single frame never needs it

    return cKDTree(points)


def pairs_by_chord(vectors: Array, longest: float) -> tuple[Array, Array]:
    """Every pair of unit vectors up to this far apart, the closest first, and their chords."""
    pairs = kd_tree(vectors).query_pairs(longest, output_type="ndarray").astype(np.int32)
    chords = np.sqrt(sum((axis[pairs[:, 0]] - axis[pairs[:, 1]]) ** 2 for axis in vectors.T))
    order = np.argsort(chords)
    return pairs[order], chords[order]


def triads(first: Array, second: Array) -> Array:
    """Three axes, as columns, that are fixed to each pair of unit vectors."""
    middle, along = unit(first + second), unit(first - second)
    return np.stack([middle, along, cross(middle, along)], axis=-1)


def right_jacobian(rotation_vector_rad: Array) -> Array:
    """Takes a small change in a rotation vector to the extra turn, about the turned axes."""
    x, y, z = rotation_vector_rad
    skew, angle = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]]), max(math.hypot(x, y, z), 1e-4)
    return (
        np.eye(3)
        - (1 - math.cos(angle)) / angle**2 * skew
        + (angle - math.sin(angle)) / angle**3 * skew @ skew
    )


def inverse_right_jacobian(rotation_vector_rad: Array) -> Array:
    """I + S / 2 + (1 / θ² − 1 / (2 θ tan(θ / 2))) S², where S is the vector's cross matrix."""
    x, y, z = rotation_vector_rad.tolist()
    angle = max(math.hypot(x, y, z), 1e-3)  # below this the two terms cancel to rounding
    c = 1 / angle**2 - 1 / (2 * angle * math.tan(angle / 2))
    return np.array(
        [
            [1 - c * (y * y + z * z), c * x * y - z / 2, c * x * z + y / 2],
            [c * x * y + z / 2, 1 - c * (x * x + z * z), c * y * z - x / 2],
            [c * x * z - y / 2, c * y * z + x / 2, 1 - c * (x * x + y * y)],
        ]
    )


def best_rotation(to_vectors: Array, from_vectors: Array) -> Array:
    """The orthogonal matrix that best takes `from_vectors` onto `to_vectors`.

    It is a reflection (determinant −1) if the two sets are mirror images.
    """
    _, left, right = cv2.SVDecomp(to_vectors.T @ from_vectors)
    return left @ right


def inverse(matrix: Array) -> Array:
    """Of a small positive-definite matrix; OpenCV's call costs a tenth of NumPy's."""
    regular, inverted = cv2.invert(matrix, flags=cv2.DECOMP_CHOLESKY)
    if not regular:
        raise np.linalg.LinAlgError("singular matrix")
    return inverted


def chi2_and_determinant(vector: Array, covariance: Array) -> tuple[float, float]:
    """vᵀ C⁻¹ v and det C for three axes, by elimination, in a tenth of NumPy's time."""
    x, y, z = vector.tolist()
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = covariance.tolist()
    y, z = y - x * xy / xx, z - x * xz / xx
    yy, yz, zz = yy - xy * xy / xx, yz - xy * xz / xx, zz - xz * xz / xx
    z, zz = z - y * yz / yy, zz - yz * yz / yy
    if not min(xx, yy, zz) > 0:
        raise np.linalg.LinAlgError("not a covariance")
    return x * x / xx + y * y / yy + z * z / zz, xx * yy * zz


def angles_from_axis(rays: Array) -> Array:
    """Of optical-frame rays, from 0 to π."""
    return np.arctan2(np.hypot(rays[..., 0], rays[..., 1]), rays[..., 2])


def drawn_in(rays: Array, widest_rad: float) -> Array:
    """The rays, with any further than this from the axis moved in to that angle. Not unit."""
    least_z = np.hypot(rays[..., 0], rays[..., 1]) / math.tan(widest_rad)
    return np.concatenate([rays[..., :2], np.maximum(rays[..., 2], least_z)[..., None]], axis=-1)


def to_plane(rays: Array) -> Array:
    """Where optical-frame rays cross the plane z = 1."""
    return rays[..., :2] / rays[..., 2:]


def from_plane(points: Array) -> Array:
    """The unit rays through points of the plane z = 1."""
    rays = np.ones((*points.shape[:-1], 3))
    rays[..., :2] = points
    return unit(rays)


def plane_flow(points: Array) -> Array:
    """How stars at `points` of the plane z = 1 move per radian that the camera turns: (n, 2, 3)."""
    x, y = points.T
    flow = np.empty((len(points), 2, 3))
    flow[:, 0, 0], flow[:, 0, 1], flow[:, 0, 2] = x * y, -1 - x * x, y
    flow[:, 1, 0], flow[:, 1, 1], flow[:, 1, 2] = 1 + y * y, -x * y, -x
    return flow


def principal_axes(covariances: Array) -> tuple[Array, Array]:
    """Split (n, 2, 2) covariances into variances (n, 2) along unit axes (n, 2, 2), one a row."""
    xx, xy, yy = covariances[:, 0, 0], covariances[:, 0, 1], covariances[:, 1, 1]
    angle = 0.5 * np.arctan2(2 * xy, xx - yy)
    spread = np.hypot((xx - yy) / 2, xy)
    variances = ((xx + yy) / 2)[:, None] + spread[:, None] * (1, -1)
    axes = np.empty_like(covariances)
    axes[:, 0, 0] = axes[:, 1, 1] = np.cos(angle)
    axes[:, 0, 1] = np.sin(angle)
    axes[:, 1, 0] = -axes[:, 0, 1]
    return variances, axes


def median(values: Array) -> float:
    """np.median of a small array, without its overhead."""
    ordered = values.flatten()
    ordered.sort()
    return (ordered.item((ordered.size - 1) // 2) + ordered.item(ordered.size // 2)) / 2


def from_ra_dec(ra_rad: Array, dec_rad: Array) -> Array:
    cos_dec = np.cos(dec_rad)
    return np.stack([cos_dec * np.cos(ra_rad), cos_dec * np.sin(ra_rad), np.sin(dec_rad)], axis=-1)


def to_ra_dec(vectors: Array) -> tuple[Array, Array]:
    x, y, z = vectors.T
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def east_and_north(ra_rad: Array, dec_rad: Array) -> tuple[Array, Array]:
    """Unit vectors towards growing right ascension and declination."""
    return from_ra_dec(ra_rad + np.pi / 2, 0 * dec_rad), from_ra_dec(ra_rad, dec_rad + np.pi / 2)

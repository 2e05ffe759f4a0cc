"""Where a simulated lens sends the rays of one star."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from star_tracker.errors import InputError
from star_tracker.maths.geometry import Array

_MOST_PX = 100.0  # of any aberration: the work of a spot grows with the fourth power of its width


@dataclass(frozen=True, kw_only=True)
class Optics:
    """A lens's aberrations, and the pixels behind it. A Gaussian blurs every ray.

    Attributes:
        blur_sigma_px: The σ of that Gaussian, in place of the scene's `spot_sigma_px`.
        defocus_px: The radius of the disc that a star makes on the axis.
        obstruction: The share of the pupil's radius that a central mirror covers.
        coma_px: From a comet's head to the end of its tail, at the corners. It points outward.
        astigmatism_px: What the disc's radius gains outward, and loses across, at the corners.
        halo_share: Of the light, which is scattered into a wide Gaussian.
        halo_sigma_px: The σ of that halo.
        sensitive_share: Of a pixel's width and of its height, about its middle.
    """

    blur_sigma_px: float = 0.5
    defocus_px: float = 0.0
    obstruction: float = 0.0
    coma_px: float = 0.0
    astigmatism_px: float = 0.0
    halo_share: float = 0.0
    halo_sigma_px: float = 3.5
    sensitive_share: float = 1.0

    def __post_init__(self) -> None:
        for name in (item.name for item in fields(self)):
            value, most = getattr(self, name), _MOST_PX if name.endswith("_px") else 1
            least = 0.1 if name.endswith(("sigma_px", "sensitive_share")) else 0
            if not least <= value <= most:
                raise InputError(f"a lens's {name} must be from {least} to {most:g}, not {value}")

    @property
    def spread_px(self) -> float:
        """No ray lands further than this from the chief ray."""
        return self.defocus_px + self.astigmatism_px + self.coma_px

    def rays(self, field: Array) -> tuple[Array, Array]:
        """Where rays land (n, 2), in pixels from their centre of light, and their shares of it.

        `field` is the star's offset from the axis, with a length h that is 1 at the corners. A ray
        crosses the unit pupil at (u, v), with u outward. Seidel's aberrations put it at

            outward = (D + A h²) u + (C h / 3) (3u² + v²)
            across  = (D − A h²) v + (C h / 3) 2uv

        where D is the defocus, A the astigmatism and C the coma.
        """
        u, v, shares = self._pupil
        height, angle = math.hypot(*field), math.atan2(field[1], field[0])
        stretch_px, coma_px = self.astigmatism_px * height**2, self.coma_px * height / 3
        outward = (self.defocus_px + stretch_px) * u + coma_px * (3 * u**2 + v**2)
        across = (self.defocus_px - stretch_px) * v + coma_px * 2 * u * v
        landed = (outward - shares @ outward + 1j * across) * np.exp(1j * angle)
        return np.column_stack([landed.real, landed.imag]), shares

    @cached_property
    def _pupil(self) -> tuple[Array, Array, Array]:
        """u, v and weights of a Gauss–Legendre rule on the pupil: rings of evenly spaced rays.

        There are enough to come within 0.3% of the peak of the spot of a dense grid of rays.
        """
        widths = self.spread_px / self.blur_sigma_px
        rings = math.ceil(widths * (1 - self.obstruction) / 2) + 3
        spokes = 2 * math.ceil(1.5 * widths) + 12
        nodes, weights = np.polynomial.legendre.leggauss(rings)
        radii = self.obstruction + (1 - self.obstruction) * (nodes + 1) / 2
        points = np.outer(radii, np.exp(2j * np.pi * np.arange(spokes) / spokes)).ravel()
        areas = np.repeat(weights * radii, spokes)
        return points.real, points.imag, areas / areas.sum()


LENSES = {
    "defocus": Optics(defocus_px=3.0),
    "doughnut": Optics(defocus_px=5.0, obstruction=0.55),
    "coma": Optics(
        blur_sigma_px=0.6, defocus_px=1.2, coma_px=5.0, astigmatism_px=1.5, halo_share=0.15
    ),
    "astigmatism": Optics(blur_sigma_px=0.6, defocus_px=2.0, astigmatism_px=3.0),
    "sharp": Optics(blur_sigma_px=0.35, sensitive_share=0.8),
}

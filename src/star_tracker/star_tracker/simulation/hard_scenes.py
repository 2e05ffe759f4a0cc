"""The names of the hard scenes, and how they combine with a camera and with each other."""

from dataclasses import replace

from star_tracker.errors import InputError
from star_tracker.simulation import layers
from star_tracker.simulation.canvas import Layer
from star_tracker.simulation.motion import Vibration
from star_tracker.simulation.optics import LENSES
from star_tracker.simulation.scenes import FISHEYE, SCENES, Scene

# name: what it adds, and the speed in °/s at which it is flown on `tumble`
HARD_SCENES: dict[str, tuple[Layer | Vibration, float]] = {
    "day-earth": (layers.DayEarth(), 3.0),
    "night-earth": (layers.NightEarth(), 0.1),
    "flakes": (layers.Flakes(), 0.1),
    "glare": (layers.Glare(), 3.0),
    "protons": (layers.Protons(), 3.0),
    "aged": (layers.HotPixels(), 3.0),
}
EXTRA_SCENES: dict[str, tuple[Layer | Vibration, float]] = {
    "wide-hot-pixels": (layers.WideHotPixels(), 0.1),
    "moon": (layers.Moon(), 1.0),
    "planet": (layers.Planet(), 1.0),
    "satellite": (layers.SatelliteTrail(), 0.1),
    "spacecraft": (layers.Spacecraft(), 1.0),
    "vibration": (Vibration(), 0.1),
}
_CAMERAS = SCENES | {"fisheye": FISHEYE}
_ADDITIONS = HARD_SCENES | EXTRA_SCENES
SCENE_HELP = (
    f"a camera ({', '.join(_CAMERAS)}), a lens ({', '.join(LENSES)}), "
    f"layers ({', '.join(_ADDITIONS)}), or several, joined as in array+coma+protons+flakes"
)


def scene_named(name: str) -> Scene:
    """The scene of a name such as `wide`, `glare`, `coma` or `array+defocus+protons`.

    With no camera the scene is on `tumble`, and is flown at the lowest of its layers' speeds.
    """
    parts = name.lower().split("+") if isinstance(name, str) else [""]
    if not all(part in _CAMERAS or part in LENSES or part in _ADDITIONS for part in parts):
        raise InputError(f"scene must be {SCENE_HELP}, not {name!r}")
    cameras = [_CAMERAS[part] for part in parts if part in _CAMERAS]
    if len(cameras) > 1:
        raise InputError(f"scene {name!r} names more than one camera")
    lenses = [LENSES[part] for part in parts if part in LENSES]
    if len(lenses) > 1:
        raise InputError(f"scene {name!r} names more than one lens")
    additions = [_ADDITIONS[part] for part in parts if part in _ADDITIONS]
    base = cameras[0] if cameras else SCENES["tumble"]
    return replace(
        base,
        layers=base.layers + tuple(each for each, _ in additions if isinstance(each, Layer)),
        vibration=next((each for each, _ in additions if isinstance(each, Vibration)), None),
        flown_deg_s=0.0 if cameras else min((speed for _, speed in additions), default=0.0),
        optics=lenses[0] if lenses else None,
    )

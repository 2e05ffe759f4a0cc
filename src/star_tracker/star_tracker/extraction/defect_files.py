"""Start the map of defects from the files that the settings name, and save it."""

from pathlib import Path

import numpy as np

from star_tracker.errors import InputError
from star_tracker.extraction.defect_map import DefectMap
from star_tracker.io.defects import read_defects, write_defects
from star_tracker.io.images import read_image
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import check_pixels
from star_tracker.model.learned import learned_of
from star_tracker.settings import Settings


def starting_defects(settings: Settings) -> DefectMap:
    """Those of the saved map, if it exists, together with those of the dark frame."""
    path, dark_path = settings.defects_file, settings.defects_dark_file
    if path and not Path(path).parent.is_dir():  # said now, not after the last frame
        raise InputError(f"{path}: its folder does not exist")
    saved = DefectMap(*read_defects(path), path) if path and Path(path).exists() else DefectMap()
    if not dark_path:
        return saved
    pixels = read_image(dark_path)
    check_pixels(pixels)
    dark = DefectMap.from_dark(pixels, dark_path)
    saved.check_size(pixels.shape[1], pixels.shape[0], f"the dark frame {dark_path}")
    return DefectMap(dark.size, np.concatenate([dark.rows, saved.rows]), saved.source or dark_path)


def with_stored(defects: DefectMap, camera: Camera | None) -> DefectMap:
    """Together with those of the camera's calibration."""
    if not camera or (rows := learned_of(camera).defects) is None:
        return defects
    defects.check_size(*camera.size, "the calibration")
    return DefectMap(camera.size, np.concatenate([defects.rows, rows]), defects.source)


def rows_for(defects: DefectMap, camera: Camera) -> Array | None:
    """To store in its calibration; None if the map is another sensor's."""
    return defects.rows if defects.size == camera.size else None


def save_defects(defects: DefectMap, settings: Settings) -> None:
    """Does nothing if the settings name no file, or if the sensor is still unknown."""
    if settings.defects_file and defects.size:
        write_defects(defects.size, defects.rows, settings.defects_file)

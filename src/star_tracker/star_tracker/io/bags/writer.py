"""Write a standard ROS 2 bag, with the definitions of its messages inside."""

import os
import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Final

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.bags.types import (
    CAMERA_INFO,
    FRAME_INFO,
    IMAGE,
    build,
    build_header,
    typestore,
)
from star_tracker.io.ros_messages import camera_fields, encoding_of
from star_tracker.model.frame import Frame

STORAGE_OF_SUFFIX = {".mcap": "mcap", ".db3": "sqlite3"}
_BAG_VERSION: Final = 8  # every release of Jazzy reads it
_QUEUE_DEPTH = 10  # ROS 2's default


def check_new(path: str | Path) -> None:
    for each in (Path(path), _folder(Path(path))):
        if os.path.lexists(each):
            raise InputError(f"{each}: exists already, and a bag is never overwritten")


def _folder(path: Path) -> Path:
    """Where the bag is while it is being written."""
    bare = path.suffix in STORAGE_OF_SUFFIX
    return path.with_name(f"{path.name}.unfinished") if bare else path


class BagWriter:
    """A bag folder, or a bare file if the name ends in .mcap or .db3."""

    def __init__(self, path: str | Path, storage: str = "mcap") -> None:
        self._path, self._store = Path(path), typestore()
        from rosbags.rosbag2 import StoragePlugin, Writer

        check_new(path)
        plugin = StoragePlugin[STORAGE_OF_SUFFIX.get(self._path.suffix, storage).upper()]
        self._writer = Writer(_folder(self._path), version=_BAG_VERSION, storage_plugin=plugin)
        self._connections: dict[str, Any] = {}
        with self._naming_errors():
            self._writer.open()

    def write(
        self, topic: str, kind: str, time_ns: int, data: bytes, latched: bool = False
    ) -> None:
        """`data` is serialised. A player offers a `latched` topic to those who join late."""
        with self._naming_errors():
            if topic not in self._connections:
                self._connections[topic] = self._writer.add_connection(
                    topic, kind, typestore=self._store, offered_qos_profiles=[_qos(latched)]
                )
            self._writer.write(self._connections[topic], time_ns, data)

    def write_message(self, topic: str, time_ns: int, message: Any) -> None:
        kind = message.__msgtype__
        self.write(topic, kind, time_ns, self._store.serialize_cdr(message, kind))

    def write_frame(self, namespace: str, frame: Frame, frame_id: str) -> None:
        """The three messages that our cameras publish, for a calibrated frame."""
        header, camera = build_header(frame.stamp_ns, frame_id), frame.camera
        covariance = frame.pointing_covariance_rad2
        info = build(
            FRAME_INFO,
            header=header,
            exposure_s=frame.exposure_s,
            line_delay_s=frame.line_delay_s,
            timed=frame.timed,
            pointing_covariance_rad2=np.zeros(9) if covariance is None else covariance.ravel(),
            colour_response=np.array(camera.response.flat if camera.response else (), float),
        )
        whole = dict.fromkeys(("x_offset", "y_offset", "height", "width", "do_rectify"), False)
        calibration = build(
            CAMERA_INFO,
            header=header,
            binning_x=0,
            binning_y=0,
            roi=build("sensor_msgs/msg/RegionOfInterest", **whole),
            **camera_fields(camera) | {"d": np.array(camera.distortion)},
        )
        pixels = np.ascontiguousarray(frame.pixels)
        image = build(
            IMAGE,
            header=header,
            height=camera.height,
            width=camera.width,
            encoding=encoding_of(pixels, frame.bayer),
            is_bigendian=0,
            step=pixels.strides[0],
            data=pixels.view(np.uint8).ravel(),
        )
        messages = {"frame_info": info, "camera_info": calibration, "image_raw": image}
        for name, message in messages.items():
            self.write_message(f"{namespace}/{name}", frame.stamp_ns, message)

    def close(self) -> None:
        with self._naming_errors():
            self._writer.close()
            if (folder := _folder(self._path)) != self._path:
                (folder / (folder.name + self._path.suffix)).rename(self._path)
                shutil.rmtree(folder)

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"{self._path}: {getattr(error, 'strerror', None) or error}") from None


def _qos(latched: bool) -> Any:
    from rosbags import interfaces as ros

    never = ros.QosTime(9223372036, 854775807)  # ROS 2's infinite duration
    return ros.Qos(
        ros.QosHistory.KEEP_LAST,
        _QUEUE_DEPTH,
        ros.QosReliability.RELIABLE,
        ros.QosDurability.TRANSIENT_LOCAL if latched else ros.QosDurability.VOLATILE,
        never,
        never,
        ros.QosLiveliness.AUTOMATIC,
        never,
        False,
    )

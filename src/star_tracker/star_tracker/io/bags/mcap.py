"""One MCAP file: through its index if it has one, or else record by record from the start."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import require
from star_tracker.io.bags.types import typestore
from star_tracker.io.unpacking import unpack

if TYPE_CHECKING:
    from star_tracker.io.bags.mcap_salvage import Recorded

_MAGIC = b"\x89MCAP0\r\n"
_BOUNDED_DECOMPRESSORS = {
    "zstd": lambda data, size: unpack(data, "zstd", size, size),
    "lz4": lambda data, size: unpack(data, "lz4", size, size),
}


class McapFile:
    """`counts` is by topic and type. `warn` is told what is missing."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        with open(path, "rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InputError("not an MCAP file")
            file.seek(max(path.stat().st_size - len(_MAGIC), len(_MAGIC)))
            self._is_closed = file.read() == _MAGIC  # a writer ends the file as it began it
        self.counts: Counter[tuple[str, str]] = Counter()
        try:
            with closing(self._indexed_reader()) as reader:
                for each in reader.connections:
                    kind = _kind(each.msgtype, each.ext.serialization_format)
                    self.counts[each.topic, kind] += each.msgcount
                self._indexed = bool(reader.chunks)
        except Exception:  # every kind of error on a damaged file, or one that is not of ROS 2
            self._indexed = False
            self.counts = Counter((each.topic, _kind(*each.form)) for each in self._scan())
            if not self._is_closed:
                warn(f"cut short: read {self.counts.total()} messages; any later ones are missing")

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, bytes]]:
        last_ns, at_last = -1, 0  # how far the index got: a time, and the messages of that time
        if self._indexed:
            try:
                with closing(self._indexed_reader()) as reader:
                    wanted = [each for each in reader.connections if each.topic in topics]
                    for connection, time_ns, data in reader.messages(wanted):
                        last_ns, at_last = time_ns, at_last + 1 if time_ns == last_ns else 1
                        form = connection.msgtype, connection.ext.serialization_format
                        yield connection.topic, _as_ros2(data, *form)
                return
            except Exception:
                self._warn("damaged part-way: reading on without the index")
        for topic, form, time_ns, data in self._scan():
            if topic in topics and time_ns >= last_ns:
                if time_ns == last_ns and at_last:
                    at_last -= 1
                else:
                    yield topic, _as_ros2(data, *form)

    def _indexed_reader(self) -> Any:
        from rosbags.rosbag2 import storage_mcap

        # The library's own decompressors unpack a chunk whole before they check its size.
        getattr(storage_mcap, "DECOMPRESSORS", {}).update(_BOUNDED_DECOMPRESSORS)
        reader = storage_mcap.McapReader(self._path)
        reader.open()
        return reader

    def _scan(self) -> Iterator["Recorded"]:
        require("mcap", "MCAP files without a sound ROS 2 index")
        from star_tracker.io.bags.mcap_salvage import whole_messages

        with open(self._path, "rb") as file:
            file.seek(len(_MAGIC))
            yield from whole_messages(file, self._warn, self._is_closed)


def _kind(schema: str, encoding: str) -> str:
    """The type as ROS 2 names it. One that we cannot decode gets a name that matches none."""
    if encoding not in ("cdr", "ros1", ""):
        return f"{schema or 'no schema'} in {encoding}"
    return schema.replace("/", "/msg/") if schema.count("/") == 1 else schema


def _as_ros2(data: bytes, schema: str, encoding: str) -> bytes:
    """The types that we read have the same fields in ROS 1, but for the header's `seq`."""
    if encoding != "ros1":
        return data
    try:
        return bytes(typestore().ros1_to_cdr(data, _kind(schema, encoding)))
    except Exception:  # the converter raises every kind of error on damaged bytes
        return b""  # which is reported as damaged when it is decoded

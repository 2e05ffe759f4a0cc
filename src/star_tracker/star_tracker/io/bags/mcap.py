"""One MCAP file: through its index if it has one, or else record by record from the start."""

import io
import struct
import sys
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

from star_tracker.errors import InputError

_MAGIC = b"\x89MCAP0\r\n"
_SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 3, 4, 5, 6, 15


def zstd() -> Any:
    return import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")


class McapFile:
    """`counts` is by topic and type. `warn` is told what is missing."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        with open(path, "rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise InputError("empty, or not an MCAP file")
        self.counts: Counter[tuple[str, str]] = Counter()
        try:
            with closing(self._indexed_reader()) as reader:
                for each in reader.connections:
                    self.counts[each.topic, each.msgtype] += each.msgcount
                self._indexed = bool(reader.chunks)
        except Exception:  # the library raises every kind of error on a damaged file
            self._indexed = False
            self.counts = Counter((topic, kind) for topic, kind, _, _ in self._scan())
            warn(f"cut short: read {self.counts.total()} messages; any later ones are missing")

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, bytes]]:
        last_ns, at_last = -1, 0  # how far the index got: a time, and the messages of that time
        if self._indexed:
            try:
                with closing(self._indexed_reader()) as reader:
                    wanted = [each for each in reader.connections if each.topic in topics]
                    for connection, time_ns, data in reader.messages(wanted):
                        last_ns, at_last = time_ns, at_last + 1 if time_ns == last_ns else 1
                        yield connection.topic, data
                return
            except Exception:
                self._warn("damaged part-way: reading on without the index")
        for topic, _, time_ns, data in self._scan():
            if topic in topics and time_ns >= last_ns:
                if time_ns == last_ns and at_last:
                    at_last -= 1
                else:
                    yield topic, data

    def _indexed_reader(self) -> Any:
        from rosbags.rosbag2.storage_mcap import McapReader

        reader = McapReader(self._path)
        reader.open()
        return reader

    def _scan(self) -> Iterator[tuple[str, str, int, bytes]]:
        """The topic, type, time and data of every whole message."""
        kinds: dict[int, str] = {}
        channels: dict[int, tuple[str, str]] = {}
        for code, body in self._unchunked_records():
            try:
                if code == _SCHEMA:
                    kinds[struct.unpack_from("<H", body)[0]] = _text(body, 2)
                elif code == _CHANNEL:
                    channel, schema = struct.unpack_from("<HH", body)
                    channels[channel] = _text(body, 4), kinds.get(schema, "")
                elif code == _MESSAGE:
                    channel, _, time_ns = struct.unpack_from("<HIQ", body)
                    yield *channels[channel], time_ns, body[22:]
            except (struct.error, KeyError):
                self._warn("some records are damaged, and are left out")

    def _unchunked_records(self) -> Iterator[tuple[int, bytes]]:
        with open(self._path, "rb") as file:
            for code, body, whole in _records(file, len(_MAGIC)):
                if code == _CHUNK:
                    records = _records(io.BytesIO(self._unpack(body, whole)), 0)
                    yield from ((code, body) for code, body, whole in records if whole)
                elif whole:
                    yield code, body

    def _unpack(self, chunk: bytes, whole: bool) -> bytes:
        """A chunk's records. Streaming decompressors give the start of one that was cut."""
        try:
            (checksum,), compression = struct.unpack_from("<I", chunk, 24), _text(chunk, 28)
            data = chunk[40 + len(compression) :]
            if compression == "zstd":
                data = zstd().ZstdDecompressor().decompress(data)
            elif compression == "lz4":
                data = import_module("lz4.frame").LZ4FrameDecompressor().decompress(data)
            elif compression:
                raise ValueError(f"unknown compression {compression[:16]!r}")
            if whole and checksum and checksum != zlib.crc32(data):
                raise ValueError("wrong checksum")
        except Exception as error:  # each decompressor has errors of its own
            if whole:
                self._warn(f"a damaged chunk is left out ({error})")
            return b""
        return data


def _records(file: BinaryIO, start: int) -> Iterator[tuple[int, bytes, bool]]:
    """Each record's code and body, and whether all of it is there."""
    end = file.seek(0, io.SEEK_END)
    file.seek(start)
    while len(head := file.read(9)) == 9:
        code, size = struct.unpack("<BQ", head)
        if code in (0, _DATA_END):  # a power loss can leave zeros where data should be
            return
        body = file.read(min(size, end - file.tell()))
        yield code, body, len(body) == size


def _text(body: bytes, offset: int) -> str:
    (size,) = struct.unpack_from("<I", body, offset)
    return body[offset + 4 : offset + 4 + size].decode(errors="replace")

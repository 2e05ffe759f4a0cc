"""One MCAP file: through its index if it has one, or else record by record from the start."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import require

_MAGIC = b"\x89MCAP0\r\n"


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
        require("mcap", "MCAP files without a sound index")
        from star_tracker.io.bags.mcap_salvage import whole_messages

        with open(self._path, "rb") as file:
            file.seek(len(_MAGIC))
            yield from whole_messages(file, self._warn)

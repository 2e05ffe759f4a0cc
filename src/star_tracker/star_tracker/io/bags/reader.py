"""A ROS 2 bag, as a folder or a bare file. Whatever is there is read, and the rest is named."""

import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import zstd
from star_tracker.io.bags.mcap import McapFile
from star_tracker.io.bags.sqlite import SqliteFile
from star_tracker.io.bags.types import typestore
from star_tracker.io.text import natural_order, read_yaml
from star_tracker.io.unpacking import MAX_UNPACKED_BYTES, ZSTD_MAGIC, unpack

SUFFIXES = (".mcap", ".db3", ".mcap.zstd", ".db3.zstd")
_UNPACK_BLOCK_BYTES = 2**20  # bounds the memory used; any size gives the same file


def is_bag(path: str | Path) -> bool:
    path = Path(path)
    if path.is_dir():
        return bool(_storage_files(path)) or any(
            b"rosbag2_bagfile_information" in each.read_bytes()
            for each in path.glob("metadata.yaml")
        )
    return path.name.lower().endswith(SUFFIXES)


class Bag:
    """`kinds` and `counts` are by topic. `warn` is told, once each, of what is missing."""

    def __init__(self, path: str | Path, warn: Callable[[str], None]) -> None:
        self.path, self._warn = Path(path), warn
        self._warned: set[str] = set()
        self._scratch: list[tempfile.TemporaryDirectory[str]] = []
        if not self.path.exists():
            raise InputError(f"{path}: no such bag")
        typestore()  # says so if the library is not installed
        paths = _storage_files(self.path) if self.path.is_dir() else [self.path]
        self._files, errors = [], []
        for each in paths:
            try:
                self._files.append(self._open(each))
            except (InputError, OSError) as error:
                errors.append((each, getattr(error, "strerror", None) or str(error)))
        if not self._files:
            where, why = errors[0] if errors else (path, "the bag has no .mcap or .db3 file")
            raise InputError(f"{where}: {why}")
        for each, why in errors:
            self.warn(f"left out: {why}", each)
        self.kinds: dict[str, str] = {}
        self.counts: Counter[str] = Counter()
        for file in self._files:
            for (topic, kind), count in file.counts.items():
                self.kinds[topic] = kind
                self.counts[topic] += count
        if self.path.is_dir():
            self._compare_with_metadata(paths)

    def warn(self, problem: str, path: Path | None = None) -> None:
        if (text := f"{path or self.path}: {problem}") not in self._warned:
            self._warned.add(text)
            self._warn(text)

    def topics(self, *kinds: str) -> list[str]:
        """Those of these types that hold any message."""
        return sorted(topic for topic in +self.counts if self.kinds[topic] in kinds)

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, bytes]]:
        """Topics and serialised messages as they were recorded, read one at a time."""
        for file in self._files:
            for topic, data in file.messages(topics):
                if data[:4] == ZSTD_MAGIC:  # no serialised message starts so
                    try:
                        data = unpack(data, "zstd", 0, MAX_UNPACKED_BYTES)
                    except InputError as error:  # it is also reported as damaged when decoded
                        self.warn(f"a message on {topic} cannot be unpacked: {error}")
                yield topic, data

    def _open(self, path: Path) -> McapFile | SqliteFile:
        warn = partial(self.warn, path=path)
        if not path.stat().st_size:
            raise InputError("the file is empty")
        if path.suffix.lower() == ".zstd":  # neither format can be read as a stream
            self._scratch.append(tempfile.TemporaryDirectory())
            packed, path = path, Path(self._scratch[-1].name) / path.stem
            with (
                zstd().open(packed) as source,
                open(path, "wb") as target,
                suppress(EOFError, zstd().ZstdError),  # the start is still of use
            ):
                while block := source.read1(_UNPACK_BLOCK_BYTES):
                    target.write(block)
        return (McapFile if path.suffix.lower() == ".mcap" else SqliteFile)(path, warn)

    def _compare_with_metadata(self, paths: list[Path]) -> None:
        metadata = self.path / "metadata.yaml"
        if not metadata.exists():
            self.warn("no metadata.yaml: the recording may not have ended cleanly")
            return
        try:
            stated = read_yaml(metadata)["rosbag2_bagfile_information"]
            for name in stated["relative_file_paths"]:
                if Path(name).name not in [path.name for path in paths]:
                    self.warn(f"{name} is missing")
            for entry in stated["topics_with_message_count"]:
                topic, count = entry["topic_metadata"]["name"], entry["message_count"]
                if (lost := count - self.counts[topic]) > 0:
                    self.warn(f"{lost} of {count} messages on {topic} are missing")
        except (InputError, KeyError, TypeError):
            self.warn("metadata.yaml is damaged, and is not used")


def _storage_files(folder: Path) -> list[Path]:
    """In the order of a split recording: bag_2 comes before bag_10."""
    found = {
        path
        for path in folder.glob("[!.]*")
        if path.name.lower().endswith(SUFFIXES) and path.is_file()
    }
    # A recorder that was stopped while compressing leaves both.
    kept = [path for path in found if path.with_suffix("") not in found]
    return sorted(kept, key=lambda path: natural_order(path.name))

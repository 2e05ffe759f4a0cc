"""One SQLite file of a bag: by query if it is whole, or else page by page."""

import mmap
import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing, suppress
from pathlib import Path

from star_tracker.errors import InputError

_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 8: 0, 9: 0}  # by SQLite's serial type


class SqliteFile:
    """`counts` is by topic and type. `warn` is told what is missing."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        self._path, self._warn = path, warn
        self._salvaged: list[tuple[int, int, int, int]] | None = None
        try:
            with closing(self._connect()) as database:
                database.execute("PRAGMA writable_schema = ON")  # or a short file is refused
                rows = database.execute("SELECT id, name, type FROM topics").fetchall()
        except sqlite3.Error as error:
            raise InputError(f"not a bag, or its list of topics is lost ({error})") from None
        self._topics = {number: (name, kind) for number, name, kind in rows}
        try:
            with closing(self._connect()) as database:
                numbers = Counter(n for (n,) in database.execute("SELECT topic_id FROM messages"))
        except sqlite3.Error:
            numbers = Counter()
        # A writer that never committed leaves rows which no query finds, and a journal.
        if not numbers or Path(f"{path}-journal").exists():
            with closing(_Pages(path)) as pages:
                self._salvaged = sorted(pages.index())
            numbers = Counter(number for _, _, number, _ in self._salvaged)
            warn(f"cut short: read {numbers.total()} messages; any later ones are missing")
        self.counts: Counter[tuple[str, str]] = Counter()
        for number, topic in self._topics.items():
            self.counts[topic] += numbers[number]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, bytes]]:
        names = {number: name for number, (name, _) in self._topics.items() if name in topics}
        if self._salvaged is not None:
            with closing(_Pages(self._path)) as pages:
                for _, _, number, cell in self._salvaged:
                    if number in names:
                        yield names[number], pages.message(cell)[3]
            return
        among = f"topic_id IN ({', '.join('?' * len(names))})"
        # Only the row numbers are sorted, so that images never pile up in memory.
        order = f"SELECT id, topic_id FROM messages WHERE {among} ORDER BY timestamp, id"
        with closing(self._connect()) as database:
            try:
                for row, number in database.execute(order, list(names)):
                    try:
                        found = database.execute("SELECT data FROM messages WHERE id = ?", (row,))
                        yield names[number], found.fetchone()[0]
                    except sqlite3.Error:
                        self._warn(f"damaged messages on {names[number]} are left out")
            except sqlite3.Error as error:
                self._warn(f"damaged part-way: later messages are missing ({error})")

    def _connect(self) -> sqlite3.Connection:
        """Never changes the file. A write-ahead log beside it holds the newest messages."""
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        address = f"{self._path.resolve().as_uri()}?{mode}"
        return sqlite3.connect(address, uri=True, check_same_thread=False)


class _Pages:
    """Rows of `messages` straight from the leaves, as the tree above them may be lost."""

    def __init__(self, path: Path) -> None:
        with open(path, "rb") as file:
            self._bytes = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        size, reserved = struct.unpack_from(">H2xB", self._bytes, 16)
        self._size = 65536 if size == 1 else size
        self._usable = self._size - reserved

    def close(self) -> None:
        self._bytes.close()

    def index(self) -> list[tuple[int, int, int, int]]:
        """The time, row, topic and place in the file of every whole message."""
        found = {}
        for page in range(self._size, len(self._bytes) - self._size + 1, self._size):
            if self._bytes[page] == _TABLE_LEAF:
                (count,) = struct.unpack_from(">H", self._bytes, page + 3)
                for slot in range(page + 8, page + min(8 + 2 * count, self._size), 2):
                    cell = page + struct.unpack_from(">H", self._bytes, slot)[0]
                    with suppress(ValueError, LookupError):  # cut, or of another table
                        found[cell] = (*self.message(cell)[:3], cell)
        return list({entry[:3]: entry for entry in found.values()}.values())

    def message(self, cell: int) -> tuple[int, int, int, bytes]:
        """The time, row, topic and data."""
        size, at = _varint(self._bytes, cell)
        row, at = _varint(self._bytes, at)
        record = self._payload(at, size)
        start, at = _varint(record, 0)
        types = []
        while at < start:
            serial, at = _varint(record, at)
            types.append(serial)
        _, topic_type, time_type, data_type = types
        if data_type < 12 or data_type % 2:
            raise ValueError("not a message")
        values = []
        for serial in (topic_type, time_type):
            start, at = start + _INTEGER_BYTES[serial], start
            values.append(int.from_bytes(record[at:start], "big", signed=True) + (serial == 9))
        return values[1], row, values[0], record[start:]

    def _payload(self, at: int, size: int) -> bytes:
        """What does not fit in its leaf goes on in a chain of overflow pages."""
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if size <= most:
            return self._bytes[at : at + size]
        local = least + (size - least) % (self._usable - 4)
        local = local if local <= most else least
        payload, link = bytearray(self._bytes[at : at + local]), at + local
        while len(payload) < size:
            link = (int.from_bytes(self._bytes[link : link + 4], "big") - 1) * self._size
            if not 0 < link <= len(self._bytes) - self._size or size > len(self._bytes):
                raise ValueError("the rest of the message is missing")
            payload += self._bytes[link + 4 : link + self._usable]
        return bytes(payload[:size])


def _varint(data: bytes | mmap.mmap, at: int) -> tuple[int, int]:
    """The number, and where the next thing starts."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 127
        if data[place] < 128:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9

"""Read the messages of an SQLite file that was cut, or whose writer never committed.

A table is a tree of pages, with its rows in the leaves. In such a file the pages above the leaves
are missing or out of date, so a query finds few rows or none. SQLite's own recovery extension is
in neither Python's `sqlite3` nor `apsw`, so one step is done by hand: finding the leaves. Each is
then shown to SQLite in the place of the table's root page, and SQLite reads its rows as usual.
The file is never changed.
"""

from collections.abc import Iterable, Iterator
from contextlib import closing, suppress
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import apsw

_TABLE_LEAF = b"\x0d"  # the first byte of such a page
_PAGE_COUNT = slice(28, 32)  # in the file's header; if it is zero, the file's size counts
_ROWS = (
    "SELECT timestamp, id, topic_id FROM messages NOT INDEXED "
    "WHERE typeof(timestamp) = 'integer' AND typeof(data) = 'blob'"  # unlike other tables' rows
)


class Row(NamedTuple):
    time_ns: int
    id: int
    topic_id: int
    leaf_offset: int


class Leaves:
    """The table `messages`, whose root is the page numbered `root_page`, counting from 1."""

    def __init__(self, path: Path, page_bytes: int, root_page: int) -> None:
        self._path, self._page_bytes = path, page_bytes
        self._root_offset = (root_page - 1) * page_bytes

    def whole_rows(self) -> list[Row]:
        """The messages that can be read to their end, in order of time."""
        rows = {}  # by id, since a page that was freed may hold a copy
        for offset in self._leaf_offsets():
            with suppress(apsw.Error), closing(self._connect(offset)) as database:
                in_leaf: list[Any] = database.execute(_ROWS).fetchall()
                for time_ns, row_id, topic_id in in_leaf:
                    with suppress(apsw.Error):  # it goes on in pages beyond the cut
                        _data(database, row_id)
                        rows[row_id] = Row(time_ns, row_id, topic_id, offset)
        return sorted(rows.values())

    def read(self, rows: Iterable[Row]) -> Iterator[tuple[Row, bytes]]:
        for offset, neighbours in groupby(rows, lambda row: row.leaf_offset):
            with closing(self._connect(offset)) as database:
                yield from ((row, _data(database, row.id)) for row in neighbours)

    def _leaf_offsets(self) -> Iterator[int]:
        with open(self._path, "rb") as file:
            while len(page := file.read(self._page_bytes)) == self._page_bytes:
                if page.startswith(_TABLE_LEAF):
                    yield file.tell() - self._page_bytes

    def _connect(self, leaf_offset: int) -> apsw.Connection:
        address = (
            f"{self._path.resolve().as_uri()}?immutable=1"
            f"&page={self._page_bytes}&root={self._root_offset}&leaf={leaf_offset}"
        )
        flags = apsw.SQLITE_OPEN_READONLY | apsw.SQLITE_OPEN_URI
        return apsw.Connection(address, flags, _FILE_SYSTEM.NAME)


def _data(database: apsw.Connection, row_id: int) -> bytes:
    return database.execute("SELECT data FROM messages WHERE id = ?", (row_id,)).get


class _LeafAsRoot(apsw.VFSFile):
    """The file as SQLite is to see it: whole pages only, and one leaf where the root is."""

    def __init__(self, name: apsw.URIFilename, flags: list[int]) -> None:
        super().__init__("", name, flags)
        self._page_bytes, self._root_offset, self._leaf_offset = (
            name.uri_int(key, 0) for key in ("page", "root", "leaf")
        )

    def xFileSize(self) -> int:
        return super().xFileSize() // self._page_bytes * self._page_bytes

    def xRead(self, amount: int, offset: int) -> bytes:
        data = super().xRead(amount, self._leaf_offset if offset == self._root_offset else offset)
        if offset == 0:  # the header counts the pages of the last commit, not those that are there
            return data[: _PAGE_COUNT.start] + bytes(4) + data[_PAGE_COUNT.stop :]
        return data


class _FileSystem(apsw.VFS):
    NAME = "star_tracker_salvage"

    def xOpen(self, name: Any, flags: list[int]) -> _LeafAsRoot:
        return _LeafAsRoot(name, flags)


_FILE_SYSTEM = _FileSystem(_FileSystem.NAME, base="")  # registered for as long as it lives

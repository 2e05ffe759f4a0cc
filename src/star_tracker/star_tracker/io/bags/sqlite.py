"""One SQLite file of a bag: by query if it is whole, or else leaf by leaf."""

import shutil
import sqlite3
import tempfile
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import require

if TYPE_CHECKING:
    from star_tracker.io.bags.sqlite_salvage import Leaves


class SqliteFile:
    """`counts` is by topic and type. `warn` is told what is missing."""

    def __init__(self, path: Path, warn: Callable[[str], None]) -> None:
        journal = _beside(path, "journal")
        if _beside(path, "wal") and not _beside(path, "shm"):
            # To read the log, SQLite would build its index in a new file beside it.
            self._scratch = tempfile.TemporaryDirectory()
            shutil.copyfile(f"{path.resolve()}-wal", f"{self._scratch.name}/{path.name}-wal")
            path = Path(shutil.copyfile(path, f"{self._scratch.name}/{path.name}"))
            self._access = "mode=ro"
        else:
            self._access = "mode=ro&readonly_shm=1" if _beside(path, "wal") else "immutable=1"
        self._path, self._warn = path, warn
        self._leaves: Leaves | None = None
        try:
            with closing(self._connect()) as database:
                database.execute("PRAGMA writable_schema = ON")  # or a short file is refused
                rows = database.execute("SELECT id, name, type FROM topics").fetchall()
                (page_bytes,) = database.execute("PRAGMA page_size").fetchone()
                roots = dict(database.execute("SELECT name, rootpage FROM sqlite_master"))
        except sqlite3.Error as error:
            raise InputError(f"not a bag, or its list of topics is lost ({error})") from None
        if "messages" not in roots:
            raise InputError("not a bag: it has no table of messages")
        self._topics = {number: (name, kind) for number, name, kind in rows}
        # A writer that never committed leaves rows which no query finds, and a journal.
        # A query would fill the rest of a cut page with zeros, unless the log has it.
        is_cut = journal or bool(path.stat().st_size % page_bytes and not _beside(path, "wal"))
        try:
            with closing(self._connect()) as database:
                numbers = Counter(n for (n,) in database.execute("SELECT topic_id FROM messages"))
        except sqlite3.Error:
            numbers, is_cut = Counter(), True
        if is_cut or not numbers:
            require("apsw", "SQLite files that were cut short")
            from star_tracker.io.bags import sqlite_salvage

            self._leaves = sqlite_salvage.Leaves(path, page_bytes, roots["messages"])
            self._salvaged = self._leaves.whole_rows()
            numbers = Counter(row.topic_id for row in self._salvaged)
            if is_cut or numbers:
                warn(f"cut short: read {numbers.total()} messages; any later ones are missing")
        self.counts: Counter[tuple[str, str]] = Counter()
        for number, topic in self._topics.items():
            self.counts[topic] += numbers[number]

    def messages(self, topics: Collection[str]) -> Iterator[tuple[str, bytes]]:
        names = {number: name for number, (name, _) in self._topics.items() if name in topics}
        if self._leaves:
            wanted = (row for row in self._salvaged if row.topic_id in names)
            yield from ((names[row.topic_id], data) for row, data in self._leaves.read(wanted))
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
        """Never writes to or beside the bag. A write-ahead log holds the newest messages."""
        address = f"{self._path.resolve().as_uri()}?{self._access}"
        return sqlite3.connect(address, uri=True, check_same_thread=False)


def _beside(path: Path, ending: str) -> bool:
    """Whether SQLite has left this other file, with anything in it."""
    other = Path(f"{path.resolve()}-{ending}")
    return other.is_file() and other.stat().st_size > 0

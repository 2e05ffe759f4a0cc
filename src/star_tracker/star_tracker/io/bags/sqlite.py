"""One SQLite file of a bag: by query if it is whole, or else leaf by leaf."""

import sqlite3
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
        try:
            with closing(self._connect()) as database:
                numbers = Counter(n for (n,) in database.execute("SELECT topic_id FROM messages"))
        except sqlite3.Error:
            numbers = Counter()
        # A writer that never committed leaves rows which no query finds, and a journal.
        uncommitted = Path(f"{path}-journal").exists()
        # A query would fill the rest of such a page with zeros, unless the log has it.
        cut_in_a_page = path.stat().st_size % page_bytes and not Path(f"{path}-wal").exists()
        if not numbers or uncommitted or cut_in_a_page:
            require("apsw", "SQLite files that were cut short")
            from star_tracker.io.bags import sqlite_salvage

            self._leaves = sqlite_salvage.Leaves(path, page_bytes, roots["messages"])
            self._salvaged = self._leaves.whole_rows()
            numbers = Counter(row.topic_id for row in self._salvaged)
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
        """Never changes the file. A write-ahead log beside it holds the newest messages."""
        mode = "mode=ro" if Path(f"{self._path}-wal").exists() else "immutable=1"
        address = f"{self._path.resolve().as_uri()}?{mode}"
        return sqlite3.connect(address, uri=True, check_same_thread=False)

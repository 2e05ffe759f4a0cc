"""Bag files that were cut, damaged or never closed give every message that is whole."""

import shutil
import sqlite3
import sys
from contextlib import closing

import numpy as np
import pytest
from mcap.writer import CompressionType, Writer

from star_tracker import InputError
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.types import IMAGE
from star_tracker.io.bags.writer import BagWriter


def messages(count, size):
    """Noise does not compress, so each message can be found in the file as it is."""
    rng = np.random.default_rng(0)
    return [rng.bytes(size) for _ in range(count)]


def read(path):
    warnings = []
    return [data for _, data in Bag(path, warnings.append).messages(["/eye"])], " ".join(warnings)


def write_mcap(path, written, **options):
    with open(path, "wb") as file:
        writer = Writer(file, **options)
        writer.start("ros2")
        schema = writer.register_schema(IMAGE, "ros2msg", b"uint8[] data")
        channel = writer.register_channel("/eye", "cdr", schema)
        for time_ns, data in enumerate(written):
            writer.add_message(channel, time_ns, data, time_ns)
        writer.finish()
    return path.read_bytes()


def write_sqlite(path, written):
    with closing(BagWriter(path)) as bag:
        for time_ns, data in enumerate(written):
            bag.write("/eye", IMAGE, time_ns, data)
    return path.read_bytes()


@pytest.mark.parametrize(
    ("options", "block_bytes"),
    [
        ({"use_chunking": False}, 0),
        ({"compression": CompressionType.NONE}, 0),
        ({"compression": CompressionType.LZ4}, 2**16),
        ({"compression": CompressionType.ZSTD}, 2**17),
    ],
)
def test_an_mcap_file_is_read_up_to_any_cut(options, block_bytes, tmp_path):
    """A decompressor may hold back the block that was cut."""
    written, path = messages(60, 30_000), tmp_path / "a.mcap"
    whole = write_mcap(path, written, **options)
    ends = np.array([whole.index(data[-8:]) + 8 for data in written])
    for cut in [*range(8, len(whole), 49_999), *ends[:3], *ends[:3] - 1]:
        path.write_bytes(whole[:cut])
        found, warnings = read(path)
        assert found == written[: len(found)]
        assert (ends + block_bytes <= cut).sum() <= len(found) <= (ends <= cut).sum()
        assert "cut short" in warnings


def test_a_chunk_that_fails_its_checksum_is_left_out(tmp_path):
    written, path = messages(6, 1000), tmp_path / "a.mcap"
    whole = write_mcap(path, written, compression=CompressionType.NONE, chunk_size=1500)
    path.write_bytes(whole.replace(written[3], bytes(1000))[:-1])
    found, warnings = read(path)
    assert found == written[:2] + written[4:]
    assert "damaged chunk" in warnings


def test_zeros_from_a_power_loss_cost_only_the_messages_under_them(tmp_path):
    written, path = messages(60, 10_000), tmp_path / "a.mcap"
    whole = write_mcap(path, written, compression=CompressionType.LZ4, enable_crcs=False)
    path.write_bytes(whole[:300_000].ljust(len(whole), b"\0"))
    found = read(path)[0]
    assert found == written[: len(found)]
    assert len(found) >= 26  # the whole blocks of 64 KiB


@pytest.mark.parametrize(("count", "size"), [(600, 3000), (40, 50_000)])
def test_an_sqlite_file_is_read_up_to_any_cut(count, size, tmp_path):
    """600 leaves need a tree of three levels, whose middle pages lie late in the file."""
    written, path = messages(count, size), tmp_path / "a.db3"
    whole = write_sqlite(path, written)
    # A row is there if the pages with its start and its end are; those between come before.
    places = np.array([max(whole.find(data[:8]), whole.find(data[-8:])) for data in written])
    for cut in range(200_001, len(whole) - 100_000, 399_999):
        path.write_bytes(whole[:cut])
        found, warnings = read(path)
        assert found == [written[n] for n in np.flatnonzero(places < cut // 4096 * 4096)]
        assert "cut short" in warnings
        assert path.read_bytes() == whole[:cut]
    assert len(found) > count / 2


def test_rows_that_were_never_committed_are_read(tmp_path):
    written, path = messages(100, 50_000), tmp_path / "open" / "a.db3"
    write_sqlite(path, written[:1])
    with closing(sqlite3.connect(path)) as database:
        insert = "INSERT INTO messages (topic_id, timestamp, data) VALUES (1, ?, ?)"
        database.executemany(insert, list(enumerate(written))[1:])
        shutil.copytree(path.parent, tmp_path / "killed")  # as a power loss would leave it
    found = read(tmp_path / "killed")[0]
    assert len(found) > 40  # SQLite still held the last 2 MB in memory
    assert found == [data for data in written if data in set(found)]


@pytest.mark.parametrize(
    ("name", "write", "library"), [("a.mcap", write_mcap, "mcap"), ("a.db3", write_sqlite, "apsw")]
)
def test_a_missing_library_is_named(name, write, library, tmp_path, monkeypatch):
    path = tmp_path / name
    path.write_bytes(write(path, messages(10, 30_000))[:200_000])
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(InputError, match=f"pip install {library}"):
        read(path)


def test_a_row_whose_last_page_is_cut_is_not_padded(tmp_path):
    written, path = messages(3, 50_000), tmp_path / "a.db3"
    whole = write_sqlite(path, written)
    path.write_bytes(whole[: whole.index(written[2][-8:])])
    assert read(path)[0] == written[:2]

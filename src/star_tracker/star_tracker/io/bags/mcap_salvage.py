"""Read an MCAP file that is cut, damaged or not of ROS 2, without its index.

The `mcap` library parses the records, and checks whole chunks. Two things are done by
hand, because it does neither: going on after a damaged record, and reading the start of a chunk
that was cut. One chunk can hold a whole short recording.
"""

import io
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import BinaryIO, NamedTuple

from mcap.data_stream import ReadDataStream
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk

from star_tracker.errors import InputError
from star_tracker.io.unpacking import unpack

_RECORD_HEAD = struct.Struct("<BQ")  # the opcode, and the length of what follows
_DAMAGED = "some records are damaged, and are left out"


class Recorded(NamedTuple):
    topic: str
    form: tuple[str, str]  # the schema's name, and the message's encoding
    time_ns: int
    data: bytes


def whole_messages(
    file: BinaryIO, warn: Callable[[str], None], is_closed: bool
) -> Iterator[Recorded]:
    """Every whole message from the file's position on. `is_closed` if the file has its end."""
    kinds: dict[int, str] = {}
    channels: dict[int, tuple[str, tuple[str, str]]] = {}
    for record in _records(file, warn, is_closed):
        if isinstance(record, Schema):
            kinds[record.id] = record.name
        elif isinstance(record, Channel):
            channels[record.id] = (
                record.topic,
                (kinds.get(record.schema_id, ""), record.message_encoding),
            )
        elif isinstance(record, Message) and record.channel_id in channels:
            yield Recorded(*channels[record.channel_id], record.log_time, record.data)
        elif isinstance(record, Message):
            warn(_DAMAGED)


def _records(file: BinaryIO, warn: Callable[[str], None], is_closed: bool) -> Iterator[McapRecord]:
    """The records of the data section, with each chunk replaced by those inside it."""
    file_bytes = os.fstat(file.fileno()).st_size
    while len(head := file.read(_RECORD_HEAD.size)) == _RECORD_HEAD.size:
        opcode, length = _RECORD_HEAD.unpack(head)
        if opcode in (Opcode.DATA_END, Opcode.FOOTER):
            return
        # A power loss can leave zeros where data should be.
        if opcode == 0 or length > file_bytes - file.tell():
            if is_closed:
                warn("damaged part-way: later messages are missing")
            if opcode == Opcode.CHUNK:
                with suppress(Exception):  # the cut may be in the chunk's own header
                    yield from _start_of(Chunk.read(ReadDataStream(file)))
            return
        # The library gives up at its first error, so it is handed one record at a time.
        record = next(_parse(head + file.read(length)), None)
        if isinstance(record, Chunk):
            yield from _contents(record, warn)
        elif record:
            yield record
        elif opcode in (Opcode.SCHEMA, Opcode.CHANNEL, Opcode.MESSAGE, Opcode.CHUNK):
            warn(_DAMAGED)


def _parse(data: bytes) -> Iterator[McapRecord]:
    """The records up to the first that is cut or damaged."""
    with suppress(Exception):  # the library raises every kind of error on damaged bytes
        yield from StreamReader(io.BytesIO(data), skip_magic=True, emit_chunks=True).records


def _contents(chunk: Chunk, warn: Callable[[str], None]) -> Iterator[McapRecord]:
    try:
        whole = replace(chunk, data=_unpacked(chunk, chunk.uncompressed_size), compression="")
        yield from breakup_chunk(whole, validate_crc=True)
    except Exception as error:  # the library raises every kind of error on damaged bytes
        warn(f"a damaged chunk is left out ({error})")
        if not chunk.uncompressed_crc:  # no checksum speaks against what can still be unpacked
            # Zeros that a power loss left would stop a decompressor, which can bear a cut.
            data = chunk.data.rstrip(b"\0") if chunk.compression else chunk.data
            yield from _start_of(replace(chunk, data=data))


def _start_of(chunk: Chunk) -> Iterator[McapRecord]:
    """The whole records before a cut. Streaming decompressors do not need the end of the data."""
    with suppress(InputError):
        yield from _parse(_unpacked(chunk, 0))


def _unpacked(chunk: Chunk, least_bytes: int) -> bytes:
    if not chunk.compression:
        return chunk.data
    return unpack(chunk.data, chunk.compression, least_bytes, chunk.uncompressed_size)

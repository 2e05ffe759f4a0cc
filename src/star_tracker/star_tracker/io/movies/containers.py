"""Tell a video's container from its first bytes, and whether the file is as long as it says."""

import os
from typing import IO

from star_tracker.errors import InputError

_FIRST_BOXES = (b"ftyp", b"moov", b"mdat", b"wide", b"free")
_MOST_PARTS = 100_000  # outermost ones; only a fragmented MP4 has more than a few
_EBML, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"


def container_of(start: bytes) -> str | None:
    """FFmpeg's name for it. FFmpeg is not left to guess: it would follow a playlist's links."""
    if start.startswith(b"RIFF") and start[8:12] == b"AVI ":
        return "avi"
    if start.startswith(_EBML):
        return "matroska"
    return "mov" if start[4:8] in _FIRST_BOXES else None


def is_cut(file: IO[bytes], container: str) -> bool:
    """Whether an outermost part runs past the end of the file, or was never given its length."""
    part = {"avi": _riff_chunk, "matroska": _ebml_element, "mov": _box}[container]
    size, position = file.seek(0, os.SEEK_END), 0
    names: list[bytes] = []
    while position < size and len(names) < _MOST_PARTS:
        file.seek(position)
        name, length = part(file.read(16), size - position)
        if not name:  # padding, or a maker's own data
            break
        names.append(name)
        position += length or size + 1
    if container == "mov" and b"moov" not in names:
        raise InputError(
            "cut short before its index (the moov box), without which an MP4 cannot be read. "
            "MKV and AVI can be read up to a cut"
        )
    return position > size


def _riff_chunk(head: bytes, _left: int) -> tuple[bytes, int]:
    length = int.from_bytes(head[4:8], "little")
    return b"RIFF" * head.startswith(b"RIFF"), length and 8 + length


def _box(head: bytes, left: int) -> tuple[bytes, int]:
    length = int.from_bytes(head[:4], "big")
    if length == 1:  # the length follows the name, in 64 bits
        length = int.from_bytes(head[8:16], "big")
    return head[4:8] * head[4:8].isalnum(), length or left


def _ebml_element(head: bytes, _left: int) -> tuple[bytes, int]:
    """A length's leading zeros say how many more bytes it has. All ones mean that it is unknown."""
    if not head.startswith((_EBML, _SEGMENT)) or len(head) < 5:
        return b"", 0
    width = 9 - head[4].bit_length()
    unknown = (1 << 7 * width) - 1
    length = int.from_bytes(head[4 : 4 + width], "big") & unknown
    return head[:4], 0 if length == unknown else 4 + width + length

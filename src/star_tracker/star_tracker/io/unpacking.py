"""Unpack compressed data, without trusting what it says of its own size."""

import zlib
from collections.abc import Iterator
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.bags.libraries import require, zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
MAX_UNPACKED_BYTES = 2 * 10**9  # holds the largest image that we read, in 16-bit RGBA
_BLOCK_BYTES = 2**24
_UNCOUNTED_BYTES = 2**26  # chosen: holds most images, and is no burden if it is then refused
_GZIP_OR_ZLIB = zlib.MAX_WBITS + 32


def unpack(data: Any, method: str, least_bytes: int, most_bytes: int) -> bytes:
    """What `zstd`, `lz4` or `deflate` data holds; if it was cut, the start of that.

    Large contents are first counted and thrown away, so that a refusal takes little memory.
    """
    if least_bytes > MAX_UNPACKED_BYTES:
        raise InputError(f"it claims over the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB")
    most_bytes = min(most_bytes, MAX_UNPACKED_BYTES)
    kept, total = [], 0
    for block in _blocks(data, method):
        total += len(block)
        if total > most_bytes:
            raise InputError(f"it unpacks to more than {most_bytes} bytes")
        if total <= _UNCOUNTED_BYTES:
            kept.append(block)
    if total < least_bytes:
        raise InputError(f"it unpacks to only {total} of {least_bytes} bytes")
    return b"".join(kept if total <= _UNCOUNTED_BYTES else _blocks(data, method))


def _blocks(data: Any, method: str) -> Iterator[bytes]:
    stream = _decompressor(method)
    while True:
        try:
            block = stream.decompress(data, _BLOCK_BYTES)
        except Exception as error:  # each decompressor has errors of its own
            raise InputError(str(error)) from None
        yield block
        if stream.eof and stream.unused_data:  # one stream may follow another
            data, stream = stream.unused_data, _decompressor(method)
        elif stream.eof or not block:
            return
        else:  # only zlib hands back the input that it has not come to
            data = getattr(stream, "unconsumed_tail", b"")


def _decompressor(method: str) -> Any:
    if method == "zstd":
        return zstd().ZstdDecompressor()
    if method == "lz4":
        return require("lz4.frame", "bags compressed with lz4").LZ4FrameDecompressor()
    if method == "deflate":
        return zlib.decompressobj(_GZIP_OR_ZLIB)
    raise InputError(f"unknown compression {method!r}")

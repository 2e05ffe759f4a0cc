"""MP4, AVI and MKV, decoded by FFmpeg through PyAV."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, islice, pairwise
from pathlib import Path
from statistics import median_low
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.images import RawImage
from star_tracker.io.movies.containers import is_cut
from star_tracker.io.movies.movie import Images, Movie, Warn, check_count
from star_tracker.io.stills.image import tidy
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import MAX_PIXELS, check_size

_SAMPLED_PACKETS = 100  # several groups of pictures, and a moment's reading


@dataclass(frozen=True)
class _Clock:
    """A stream's times, which count in ticks."""

    tick_s: Fraction
    period_s: Fraction
    is_steady: bool  # the times are whole periods, rounded to a tick

    def read(self, ticks: int) -> tuple[int, float]:
        """The stamp in nanoseconds, and its resolution in seconds."""
        time_s = ticks * self.tick_s
        exact_s = round(time_s / self.period_s) * self.period_s
        if self.is_steady and abs(exact_s - time_s) <= self.tick_s:
            return round(exact_s * 10**9), 0.0
        return round(time_s * 10**9), float(self.tick_s)


def open_video(path: Path, container: str, warn: Warn) -> Movie:
    with path.open("rb") as file:
        cut = is_cut(file, container)
    with _opened(path, container) as (video, stream):
        check_size(stream.codec_context.width, stream.codec_context.height)
        packets = islice(_packets(video, stream), _SAMPLED_PACKETS)
        sample = [(_ticks(packet, container), packet.is_keyframe) for packet in packets]
        times = sorted({ticks for ticks, _ in sample if ticks is not None})
        if not times:
            raise InputError("cut short before its first frame" if cut else "holds no frames")
        clock = _clock(stream, times)
        count = stream.frames or round((video.duration or 0) / 1e6 / clock.period_s)
        if len(sample) < _SAMPLED_PACKETS:
            count = len(sample)
        check_count(count)
        inter_coded = stream.codec_context.codec.lossy and not all(key for _, key in sample)
    if cut:
        warn("cut short, or never closed: it is read as far as it goes")
    return Movie(count, _images(path, container, clock, cut, inter_coded))


@contextmanager
def _opened(path: Path, container: str) -> Iterator[tuple[Any, Any]]:
    try:
        import av
    except ImportError:
        raise InputError("reading video needs PyAV: pip install av") from None

    options = {"max_pixels": str(MAX_PIXELS)}  # a frame is decoded as the file is opened
    name = f"file:{path}"  # or a name with a colon would be taken for an address
    with av.open(name, format=container, options=options, metadata_errors="replace") as video:
        if not video.streams.video:
            raise InputError("holds no video")
        stream = video.streams.video[0]
        if not stream.codec_context:
            raise InputError("FFmpeg has no decoder for its codec")
        stream.codec_context.options = options
        yield video, stream


def _packets(video: Any, stream: Any) -> Iterator[Any]:
    """Those that hold something, as far as the container can be followed."""
    import av

    with suppress(av.InvalidDataError, EOFError):
        yield from (packet for packet in video.demux(stream) if packet.size)


def _ticks(item: Any, container: str) -> int | None:
    """Of a packet or a frame. AVI has only the order of decoding, a fixed delay from showing."""
    return item.dts if container == "avi" else item.pts


def _clock(stream: Any, times: list[int]) -> _Clock:
    """MKV rounds times to milliseconds, which is 3% of a period, but has the exact rate too."""
    tick_s, rate = stream.time_base, stream.guessed_rate
    usual_s = tick_s * median_low([later - earlier for earlier, later in pairwise(times)] or [1])
    if not rate or abs(1 / rate - usual_s) > min(tick_s, usual_s / 4):
        return _Clock(tick_s, usual_s, False)
    clock = _Clock(tick_s, 1 / rate, True)
    return _Clock(tick_s, 1 / rate, not any(clock.read(ticks - times[0])[1] for ticks in times))


def _images(path: Path, container: str, clock: _Clock, cut: bool, inter_coded: bool) -> Images:
    first, last, number = None, None, -1
    period_ticks = clock.period_s / clock.tick_s
    with _opened(path, container) as (video, stream):
        for frame, is_sound in _frames(video, stream, cut):
            if frame is None:
                yield number + 1, InputError("damaged, and cannot be decoded")
                continue
            if (ticks := _ticks(frame, container)) is None:  # the decoder's last frames, in AVI
                if cut:  # some that came between them may be missing
                    return
                ticks = round((last or 0) + period_ticks)
            number += 1 if last is None else max(round((ticks - last) / period_ticks), 1)
            first, last = ticks if first is None else first, ticks
            if is_sound:
                stamp_ns, step_s = clock.read(ticks - first)
                image = RawImage(
                    _pixels(frame), stamp_ns, stamp_resolution_s=step_s, inter_coded=inter_coded
                )
                yield number, image
            else:
                yield number, InputError("damaged, or predicted from a damaged frame")


def _frames(video: Any, stream: Any, cut: bool) -> Iterator[tuple[Any, bool]]:
    """Each frame, or None for one that is lost, and whether it can be trusted.

    A decoder fills a damaged part from earlier frames, where the stars were elsewhere, and
    carries that on until the next key frame.
    """
    import av

    is_sound = True
    for packet in chain(_packets(video, stream), [None]):  # None empties the decoder
        if packet is not None and packet.is_corrupt and cut:
            continue  # the cut goes through it
        try:
            frames = stream.codec_context.decode(packet)
        except av.FFmpegError:
            is_sound = False
            yield None, False
            continue
        for frame in frames:
            is_sound = (is_sound or frame.key_frame) and not frame.is_corrupt
            yield frame, is_sound


def _pixels(frame: Any) -> Array:
    """Of YUV only the luma is taken, as its colour is too coarse for a star."""
    layout = frame.format
    is_deep = layout.components[0].bits > 8
    if layout.is_rgb or layout.has_palette:
        return tidy(frame.to_ndarray(format="rgb48le" if is_deep else "rgb24"))
    return tidy(frame.to_ndarray(format="gray16le" if is_deep else "gray"))

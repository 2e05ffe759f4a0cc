"""The part of the kernel's V4L2 interface that we use, for 32- and 64-bit x86 and ARM.

Unions show only the members that we touch, and whatever sets their size and alignment.
"""

import ctypes
from ctypes import c_char, c_int32, c_int64, c_long, c_uint8, c_uint32, c_ulong, c_void_p
from typing import Any

CAP_VIDEO_CAPTURE, CAP_VIDEO_CAPTURE_MPLANE = 0x1, 0x1000
CAP_STREAMING, CAP_DEVICE_CAPS = 0x04000000, 0x80000000
BUF_TYPE_VIDEO_CAPTURE, BUF_TYPE_VIDEO_CAPTURE_MPLANE = 1, 9
BUF_FLAG_ERROR, BUF_FLAG_TSTAMP_SRC_SOE = 0x40, 0x10000
MEMORY_MMAP = FIELD_NONE = FRMSIZE_TYPE_DISCRETE = SUBDEV_FORMAT_ACTIVE = 1
CTRL_FLAG_DISABLED, CTRL_FLAG_NEXT_CTRL = 0x1, 0x80000000
CTRL_TYPE_INTEGER64, CTRL_TYPE_CTRL_CLASS = 5, 6
MAX_PLANES = 8


def _words(names: str) -> list[tuple[str, Any]]:
    return [(name, c_uint32) for name in names.split()]


def _struct(name: str, *members: tuple[str, Any], base: Any = ctypes.Structure, **more: Any) -> Any:
    return type(name, (base,), {"_fields_": list(members), **more})


def _union(*members: tuple[str, Any]) -> Any:
    return _struct("union", *members, base=ctypes.Union)


Capability = _struct(
    "v4l2_capability",
    ("driver", c_char * 16),
    ("card", c_char * 32),
    ("bus_info", c_char * 32),
    *_words("version capabilities device_caps"),
    ("reserved", c_uint32 * 3),
)
FormatDescription = _struct(
    "v4l2_fmtdesc",
    *_words("index type flags"),
    ("description", c_char * 32),
    *_words("pixelformat mbus_code"),
    ("reserved", c_uint32 * 3),
)
FrameSize = _struct(
    "v4l2_frmsizeenum",
    *_words("index pixel_format type"),
    ("stepwise", c_uint32 * 6),  # least, most and step of width, then height; or just one size
    ("reserved", c_uint32 * 2),
)
PixFormat = _struct(
    "v4l2_pix_format",
    *_words("width height pixelformat field bytesperline sizeimage colorspace priv flags"),
    *_words("ycbcr_enc quantization xfer_func"),
)
PlaneFormat = _struct(
    "v4l2_plane_pix_format", *_words("sizeimage bytesperline"), ("reserved", c_uint32 * 3)
)
PlanarFormat = _struct(
    "v4l2_pix_format_mplane",
    *_words("width height pixelformat field colorspace"),
    ("plane_fmt", PlaneFormat * MAX_PLANES),
    ("num_planes", c_uint8),
    ("flags", c_uint8 * 11),
)
_AnyFormat = _union(
    ("pix", PixFormat), ("pix_mp", PlanarFormat), ("raw_data", c_uint8 * 200), ("win", c_void_p)
)
Format = _struct("v4l2_format", ("type", c_uint32), ("fmt", _AnyFormat))
Fraction = _struct("v4l2_fract", *_words("numerator denominator"))
CaptureParameters = _struct(
    "v4l2_captureparm",
    *_words("capability capturemode"),
    ("timeperframe", Fraction),
    *_words("extendedmode readbuffers"),
    ("reserved", c_uint32 * 4),
)
StreamParameters = _struct(
    "v4l2_streamparm",
    ("type", c_uint32),
    ("parm", _union(("capture", CaptureParameters), ("raw_data", c_uint8 * 200))),
)
RequestBuffers = _struct("v4l2_requestbuffers", *_words("count type memory capabilities flags"))
Plane = _struct(
    "v4l2_plane",
    *_words("bytesused length"),
    ("m", _union(("mem_offset", c_uint32), ("userptr", c_ulong))),
    ("data_offset", c_uint32),
    ("reserved", c_uint32 * 11),
)
# A 32-bit kernel tells this timeval from the 64-bit one by the size in the request's number.
Timeval = _struct("timeval", ("tv_sec", c_long), ("tv_usec", c_long))
Buffer = _struct(
    "v4l2_buffer",
    *_words("index type bytesused flags field"),
    ("timestamp", Timeval),
    ("timecode", c_uint32 * 4),
    *_words("sequence memory"),
    ("m", _union(("offset", c_uint32), ("planes", c_void_p))),
    *_words("length reserved2 request_fd"),
)
ControlQuery = _struct(
    "v4l2_query_ext_ctrl",
    *_words("id type"),
    ("name", c_char * 32),
    *[(name, c_int64) for name in ("minimum", "maximum", "step", "default_value")],
    *_words("flags elem_size elems nr_of_dims"),
    ("dims", c_uint32 * 4),
    ("reserved", c_uint32 * 32),
)
ControlValue = _struct(
    "v4l2_ext_control",
    *_words("id size reserved2"),
    ("either", _union(("value", c_int32), ("value64", c_int64))),
    _anonymous_=("either",),
    _pack_=1,
    _layout_="ms",  # the only one that ctypes packs
)
ControlValues = _struct(
    "v4l2_ext_controls",
    *_words("which count error_idx request_fd reserved"),
    ("controls", c_void_p),
)
Rectangle = _struct("v4l2_rect", ("left", c_int32), ("top", c_int32), *_words("width height"))
SensorSelection = _struct(
    "v4l2_subdev_selection",
    *_words("which pad target flags"),
    ("r", Rectangle),
    ("reserved", c_uint32 * 8),
)
BusFormat = _struct(
    "v4l2_mbus_framefmt", *_words("width height code field colorspace"), ("ycbcr_enc", c_uint32 * 7)
)
SensorFormat = _struct(
    "v4l2_subdev_format", *_words("which pad"), ("format", BusFormat), ("reserved", c_uint32 * 8)
)

_WRITE, _READ = 1, 2


def _request(number: int, argument: Any, direction: int = _READ | _WRITE) -> int:
    return direction << 30 | ctypes.sizeof(argument) << 16 | ord("V") << 8 | number


VIDIOC_QUERYCAP = _request(0, Capability, _READ)
VIDIOC_ENUM_FMT = _request(2, FormatDescription)
VIDIOC_G_FMT = _request(4, Format)
VIDIOC_S_FMT = _request(5, Format)
VIDIOC_REQBUFS = _request(8, RequestBuffers)
VIDIOC_QUERYBUF = _request(9, Buffer)
VIDIOC_QBUF = _request(15, Buffer)
VIDIOC_DQBUF = _request(17, Buffer)
VIDIOC_STREAMON = _request(18, c_int32, _WRITE)
VIDIOC_STREAMOFF = _request(19, c_int32, _WRITE)
VIDIOC_S_PARM = _request(22, StreamParameters)
VIDIOC_G_EXT_CTRLS = _request(71, ControlValues)
VIDIOC_S_EXT_CTRLS = _request(72, ControlValues)
VIDIOC_ENUM_FRAMESIZES = _request(74, FrameSize)
VIDIOC_QUERY_EXT_CTRL = _request(103, ControlQuery)
VIDIOC_SUBDEV_G_FMT = _request(4, SensorFormat)
VIDIOC_SUBDEV_S_FMT = _request(5, SensorFormat)
VIDIOC_SUBDEV_S_SELECTION = _request(62, SensorSelection)

"""The few loops that NumPy cannot run fast enough, compiled from the C files in this folder."""

import ctypes
import importlib.util
from typing import Any

_spec = importlib.util.find_spec("star_tracker.native._kernels")
if _spec is None or _spec.origin is None:
    raise ImportError("star_tracker is not built: install a C compiler, then run `pip install .`")
_NO_BYTES = ctypes.c_char * 0
_library = ctypes.CDLL(_spec.origin)


def call(name: str, *arguments: Any) -> int:
    """Run a kernel. Arrays pass as pointers, floats as doubles and integers as ints.

    The caller answers for each array's type and size; the C source states them.
    """
    return getattr(_library, name)(*map(_to_c, arguments))


def _to_c(argument: Any) -> Any:
    if hasattr(argument, "ndim") and argument.ndim:
        try:
            return _NO_BYTES.from_buffer(argument)  # several times quicker than .ctypes
        except TypeError:  # read-only, or not contiguous
            if not argument.flags.c_contiguous:
                raise
            return ctypes.c_void_p(argument.ctypes.data)
    return ctypes.c_double(argument) if isinstance(argument, float) else int(argument)

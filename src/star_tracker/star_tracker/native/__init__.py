"""The loops that NumPy cannot run fast enough, compiled from the C files in this folder.

Each kernel's wrapper, at the end of its C file, declares and checks its arguments: see binding.h.
"""

try:
    from star_tracker.native import _kernels as kernels
except ImportError:
    raise ImportError(
        "star_tracker is not built: install a C compiler, then run `pip install .`"
    ) from None

__all__ = ["kernels"]

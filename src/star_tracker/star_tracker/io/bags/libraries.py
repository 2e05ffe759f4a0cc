"""The libraries that bags need. Some have no rosdep key, so each is imported when first used."""

import sys
from importlib import import_module
from typing import Any

from star_tracker.errors import InputError


def require(module: str, needed_for: str, package: str = "") -> Any:
    """The module, or an InputError that says how to install it."""
    try:
        return import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        raise InputError(
            f"{needed_for} need the {package} library: run `pip install {package}`"
        ) from None


def zstd() -> Any:
    module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    return require(module, "bags and images compressed with zstd", "backports.zstd")

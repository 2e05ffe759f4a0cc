"""Each stage gives exactly one result a frame, even when its arithmetic fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import cv2
import numpy as np

from star_tracker.errors import KernelArgumentError
from star_tracker.model.results import Cause, NoResult

T = TypeVar("T")
_NUMERICAL_ERRORS = (ArithmeticError, np.linalg.LinAlgError, cv2.error, KernelArgumentError)


def attempt(stage: Callable[..., T], *arguments: Any) -> T | NoResult:
    """The stage's result, or a reason if the frame or its camera is degenerate."""
    try:
        return stage(*arguments)
    except _NUMERICAL_ERRORS as error:
        detail = " ".join(str(error).split())
        return NoResult(Cause.BAD_INPUT, f"the frame or its camera is degenerate: {detail}")

"""The one exception that users are meant to see, and those that the library keeps from them."""


class InputError(ValueError):
    """A file, frame or setting cannot be used. The message names it and the cause."""


class KernelArgumentError(InputError):
    """A C kernel refused an argument, and did not run."""

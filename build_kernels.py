"""For pip: compile the C kernels, or say in one sentence what is missing."""

import shutil
import sys
import sysconfig
from pathlib import Path

from setuptools.command.build_ext import build_ext


class BuildKernels(build_ext):
    def build_extensions(self) -> None:
        if sys.platform == "win32":
            sys.exit("star-tracker does not build on Windows: install it under WSL.")
        if not shutil.which(self.compiler.compiler_so[0]):
            sys.exit("star-tracker needs a C compiler: install gcc or clang, and try again.")
        if not Path(sysconfig.get_path("include"), "Python.h").exists():
            sys.exit("star-tracker needs Python's headers: install python3-dev, and try again.")
        super().build_extensions()

"""Build star_tracker_msgs into a pip environment that holds the ROS wheels.

In a colcon workspace there is nothing to do: colcon has built them.
"""

import fcntl
import hashlib
import importlib
import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np

from star_tracker.errors import InputError

_SOURCE = Path(__file__).with_name("messages_source")
_PREFIX = Path(sys.prefix)
_RECEIPT = _PREFIX / "share" / "star_tracker_msgs" / "source.sha1"


def ensure_built() -> None:
    if not importlib.util.find_spec("ros_wheels_bootstrapper") or not _SOURCE.exists():
        return
    definitions = b"".join(path.read_bytes() for path in sorted(_SOURCE.glob("msg/*.msg")))
    digest = hashlib.sha1(definitions).hexdigest()
    with open(__file__) as lock:  # two first runs must not build at once
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _RECEIPT.exists() and _RECEIPT.read_text() == digest:
            return
        if not shutil.which(os.environ.get("CXX", "c++")):
            raise InputError("building the ROS messages needs a C++ compiler: install g++ and make")
        print("Building the ROS messages, once (about half a minute)", file=sys.stderr)
        _repair_wheels()
        _build(_SOURCE.resolve())
        if not importlib.util.find_spec("tf2_msgs"):
            _build_tf_message()
        _RECEIPT.write_text(digest)
    importlib.invalidate_caches()


def _repair_wheels() -> None:
    """The wheels' CMake files name the include folders of the machine that built them."""
    folders = {
        r"/[^\";\s]*/numpy/_?core/include": np.get_include(),
        r"/[^\";\s]*/include/python3\.\d+": sysconfig.get_path("include"),
    }
    for path in _PREFIX.glob("share/*/cmake/*.cmake"):
        text = repaired = path.read_text()
        for pattern, folder in folders.items():
            repaired = re.sub(f'(?<=[";]){pattern}', folder, repaired)
        if repaired != text:
            path.write_text(repaired)


def _build_tf_message() -> None:
    """The wheels lack the type of /tf_static, which is only a list of transforms."""
    with tempfile.TemporaryDirectory() as folder:
        for name in ("CMakeLists.txt", "package.xml"):
            text = (_SOURCE / name).read_text().replace("star_tracker_msgs", "tf2_msgs")
            Path(folder, name).write_text(text)
        Path(folder, "msg").mkdir()
        Path(folder, "msg", "TFMessage.msg").write_text(
            "geometry_msgs/TransformStamped[] transforms"
        )
        _build(Path(folder))


def _build(source: Path) -> None:
    environment = os.environ | {
        "AMENT_PREFIX_PATH": sys.prefix,
        "CMAKE_PREFIX_PATH": sys.prefix,
        "PATH": os.pathsep.join([str(_PREFIX / "bin"), os.environ.get("PATH", "")]),
    }
    with tempfile.TemporaryDirectory() as folder:
        configure = [
            "cmake", "-S", str(source), "-B", folder, "-DBUILD_TESTING=OFF",
            f"-DCMAKE_INSTALL_PREFIX={sys.prefix}", f"-DPython3_EXECUTABLE={sys.executable}",
        ]  # fmt: skip
        install = ["cmake", "--build", folder, "--target", "install", "-j", str(os.cpu_count())]
        for command in (configure, install):
            done = subprocess.run(command, env=environment, capture_output=True, text=True)
            if done.returncode:
                raise InputError(f"the ROS messages failed to build:\n{done.stderr[-2000:]}")


if __name__ == "__main__":
    try:
        ensure_built()
    except InputError as error:
        sys.exit(str(error))

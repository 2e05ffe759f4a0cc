import importlib.util
import os
import subprocess
import sys
from pathlib import Path

# Before anything imports rclpy: this machine only, and a domain that other runs do not share.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(80 + os.getpid() % 20)
# Undated stars stand where they do today, so seeded frames would change from day to day.
os.environ["STAR_TRACKER_TODAY"] = "2026-12-20"

import pytest
from astropy.utils import iers
from hypothesis import settings

# Or astropy would try to download newer tables, and complain, once its own grow old.
iers.conf.auto_download, iers.conf.auto_max_age = False, None

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).resolve().parents[1]
# `colcon test` starts in one package's folder, whose source would hide the package as built.
IN_A_PACKAGE = Path("package.xml").exists()
# Some tests borrow from a package above their own. Declaring that would make a cycle, so colcon
# does not offer it, and it is taken from the source.
BORROWED = []


def _add_to_path(folder):
    sys.path.append(str(folder))
    os.environ["PYTHONPATH"] = f"{os.getenv('PYTHONPATH', '')}:{folder}".lstrip(":")


if IN_A_PACKAGE:
    sys.path[:] = [entry for entry in sys.path if Path(entry).resolve() != Path.cwd()]
    for source in [*ROOT.glob("src/*/*/__init__.py"), *ROOT.glob("benchmarks/*/__init__.py")]:
        if not importlib.util.find_spec(source.parent.name):
            BORROWED.append(source.parents[1])
            _add_to_path(source.parents[1])


@pytest.fixture(scope="session", autouse=True)
def _under_colcon(tmp_path_factory):
    for folder in BORROWED:  # their entry points add commands such as `star-tracker run`
        metadata = tmp_path_factory.mktemp("metadata")
        command = [sys.executable, "setup.py", "--quiet", "egg_info", "--egg-base", metadata]
        subprocess.run(command, cwd=folder, check=True)
        _add_to_path(metadata)
    with pytest.MonkeyPatch.context() as patch:
        if IN_A_PACKAGE:  # or the processes that tests start would import its source
            patch.chdir(ROOT)
        yield


@pytest.fixture(scope="session")
def real_frames():
    folder = ROOT.parent / "shared" / "frames"
    if not (folder / "manifest.json").exists():
        pytest.skip("the real sky frames are not beside this checkout, in ../shared/frames")
    return folder


@pytest.fixture(scope="session")
def ros():
    rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed")
    from star_tracker.catalogue.index import load_index
    from star_tracker.catalogue.stars import Catalogue
    from star_tracker_ros.messages_build import ensure_built

    ensure_built()
    load_index(Catalogue.hipparcos())  # or the first test's nodes would build it, and start late
    rclpy.init()
    yield
    rclpy.shutdown()


@pytest.fixture
def bench(ros):
    from ros_helpers import open_bench

    with open_bench() as opened:
        yield opened

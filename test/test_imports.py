"""Which part of the project may import which, checked by reading the source."""

import ast
import re
import sys
from collections import Counter
from functools import cache
from importlib.util import resolve_name
from itertools import permutations
from pathlib import Path
from xml.etree import ElementTree

import pytest

import star_tracker

ROOT = Path(__file__).parents[1]
FOLDERS = [*sorted(path.parent for path in ROOT.glob("src/*/setup.py")), ROOT / "benchmarks"]
STAGES = [
    f"star_tracker.{name}" for name in ("array", "extraction", "rate", "identification", "fusion")
]
FOUNDATIONS = [f"star_tracker.{name}" for name in ("model", "maths", "native", "imaging")]
USERS_OF_STAGES = [f"star_tracker.{name}" for name in ("tracker", "calibration", "library", "cli")]
ROS = re.compile(r"(rcl|rmw|rosidl|ros2|ament|launch|tf2|cv_bridge)\w*|\w+_(msgs|srvs|interfaces)")


def imports_in(source, package):
    """Every dotted name that the code imports, at any depth, or passes to importlib."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            names |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Call) and node.args:
            function, name = ast.unparse(node.func).split(".")[-1], node.args[0]
            if function in ("import_module", "__import__", "find_spec"):
                name = name.values[0] if isinstance(name, ast.JoinedStr) else name
                if isinstance(name, ast.Constant):
                    names.add(resolve_name(name.value, package).rstrip("."))
    return names


@cache
def imports_by_module():
    found = {}
    for folder in FOLDERS:
        for path in folder.glob("*/__init__.py"):
            for file in path.parent.rglob("*.py"):
                parts = file.relative_to(folder).with_suffix("").parts
                found[".".join(parts)] = imports_in(file.read_text(), ".".join(parts[:-1]))
    return found


def within(name, *packages):
    return any(f"{name}.".startswith(f"{package}.") for package in packages)


def imports_of(package):
    """Pairs of a module in the package and a name that it imports."""
    modules = {name: each for name, each in imports_by_module().items() if within(name, package)}
    assert modules, f"there is no {package}"
    return sorted((module, name) for module, names in modules.items() for name in names)


def offences(package, *forbidden):
    return [pair for pair in imports_of(package) if within(pair[1], *forbidden)]


def test_every_way_of_importing_is_seen():
    source = """
import a.b
from . import c
def f(name):
    from ..d import e
    importlib.import_module("g.h")
    import_module(f"i.{name}")
"""
    assert imports_in(source, "p.q") == {"a.b", "p.q.c", "p.d.e", "g.h", "i"}


@pytest.mark.parametrize(("stage", "other"), [*permutations(STAGES, 2)])
def test_no_stage_imports_another(stage, other):
    assert not offences(stage, other)


@pytest.mark.parametrize("package", [*STAGES, *FOUNDATIONS])
def test_nothing_imports_what_is_built_on_it(package):
    assert not offences(package, *USERS_OF_STAGES)
    # A public name, taken from the package itself, could come from anywhere.
    public = [f"star_tracker.{name}" for name in star_tracker.__all__]
    assert not offences(package, *public)


@pytest.mark.parametrize("package", [*FOUNDATIONS, "star_tracker.io", "star_tracker.catalogue"])
def test_what_the_stages_share_imports_no_stage(package):
    assert not offences(package, *STAGES)


def test_the_core_imports_no_ros():
    assert not [pair for pair in imports_of("star_tracker") if ROS.fullmatch(pair[1].split(".")[0])]


@pytest.mark.parametrize(
    ("package", "forbidden"),
    [
        ("star_tracker", ["star_tracker_node", "camera_drivers", "star_tracker_ros"]),
        ("star_tracker_node", ["camera_drivers", "star_tracker_ros"]),
        ("camera_drivers", ["star_tracker_ros"]),
        ("star_tracker_ros", []),
    ],
)
def test_no_package_imports_one_above_it_or_the_benchmarks(package, forbidden):
    assert not offences(package, *forbidden, "star_tracker_benchmarks")


ROSDEP_KEYS = {
    "cv2": "python3-opencv",
    "PIL": "python3-pil",
    "erfa": "python3-astropy",
    "tifffile": "python3-skimage",
}
# From pip alone, and imported only for bags, for the benchmark's peer, or on ROS from PyPI.
OPTIONAL = {"rosbags", "mcap", "apsw", "lz4", "backports", "tetra3rs", "ros_wheels_bootstrapper"}
OPTIONAL |= {"av"}  # only for video


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_package_xml_names_what_the_package_imports(folder):
    manifest = ElementTree.parse(folder / "package.xml")
    package = manifest.findtext("name")
    declared = {package, *(each.text for each in manifest.iterfind("exec_depend"))}
    imported = {name.split(".")[0] for _, name in imports_of(package)}
    assert not {
        name
        for name in imported - sys.stdlib_module_names - OPTIONAL
        if not declared & {name, ROSDEP_KEYS.get(name, f"python3-{name}")}
    }


def test_no_two_test_files_share_a_name():
    """Where launch_testing is installed, its plugin imports each one by its bare name."""
    names = Counter(path.name for path in (ROOT / "test").rglob("test_*.py"))
    assert not [name for name, count in names.items() if count > 1]

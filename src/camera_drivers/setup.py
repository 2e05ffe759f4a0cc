"""For colcon. pip uses pyproject.toml at the project's root."""

from setuptools import find_packages, setup

NAME = "camera_drivers"

setup(
    name=NAME,
    version="0.1.0",
    packages=find_packages(),
    extras_require={"test": ["pytest"]},  # makes `colcon test` run pytest
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
    package_data={NAME: ["profiles/*.yaml"]},
    entry_points={
        "console_scripts": [
            f"{node} = {NAME}.{node}:main"
            for node in ("simulated_camera", "replay_camera", "v4l2_camera")
        ],
        "star_tracker.commands": [f"cameras = {NAME}.cameras_command"],
    },
)

"""For colcon. pip uses pyproject.toml at the project's root."""

from glob import glob

from setuptools import find_packages, setup

NAME = "star_tracker_ros"

setup(
    name=NAME,
    version="0.1.0",
    packages=find_packages(),
    extras_require={"test": ["pytest"]},  # makes `colcon test` run pytest
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
        (f"share/{NAME}/launch", glob("launch/*.py")),
        (f"share/{NAME}/config", glob("config/*.yaml")),
    ],
    entry_points={
        "console_scripts": [
            f"{node} = {NAME}.{node}:main"
            for node in (
                "image_stacker",
                "centroid_extractor",
                "chord_estimator",
                "stellar_gyro",
                "star_identifier",
                "attitude_filter",
                "bag_recorder",
            )
        ],
        "star_tracker.commands": [f"run = {NAME}.run_command"],
    },
)

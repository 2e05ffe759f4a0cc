"""For colcon. pip uses pyproject.toml at the project's root."""

from setuptools import find_packages, setup

NAME = "star_tracker_node"

setup(
    name=NAME,
    version="0.1.0",
    packages=find_packages(),
    extras_require={"test": ["pytest"]},  # makes `colcon test` run pytest
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
    package_data={NAME: ["large_images.xml"]},
)

"""For colcon. pip uses pyproject.toml at the project's root."""

from glob import glob

from setuptools import Extension, find_packages, setup

NAME = "star_tracker"

setup(
    name=NAME,
    version="0.1.0",
    packages=find_packages(),
    extras_require={"test": ["pytest"]},  # makes `colcon test` run pytest
    data_files=[
        ("share/ament_index/resource_index/packages", [f"resource/{NAME}"]),
        (f"share/{NAME}", ["package.xml"]),
    ],
    package_data={NAME: ["py.typed", "catalogue/hipparcos.npz", "io/bags/definitions/*.msg"]},
    ext_modules=[
        Extension(
            "star_tracker.native._kernels",
            sorted(glob("star_tracker/native/*.c")),
            extra_compile_args=["-O3", "-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"],
            libraries=["m"],
        )
    ],
    entry_points={"console_scripts": ["star-tracker = star_tracker.cli:main"]},
)

"""Builds the one compiled module; everything else is in pyproject.toml."""

import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

# No fused multiply-add, so that a seeded run rounds the same way on every processor.
FLAGS = [] if sys.platform == "win32" else ["-O3", "-g0", "-ffp-contract=off"]

core = Extension(
    "wcache._core",
    ["wcache/_core.pyx"],
    include_dirs=["wcache/engine"],
    depends=glob("wcache/engine/*.h") + glob("wcache/*/*.pxi"),
    extra_compile_args=FLAGS,
)

setup(
    packages=[
        *find_packages(include=["wcache", "wcache.*"]),
        *find_packages("predictor"),
        *find_packages("service"),
    ],
    ext_modules=cythonize([core], build_dir="build"),
)

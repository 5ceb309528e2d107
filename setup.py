"""Builds the one compiled module; everything else is in pyproject.toml."""

import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

GCC_FLAGS = [
    "-O3",
    "-g0",
    "-ffp-contract=off",  # a seeded run must round the same way on every processor
    "-fno-trapping-math",  # lets loops with comparisons become vector instructions
]

core = Extension(
    "wcache._core",
    ["wcache/_core.pyx"],
    include_dirs=["wcache"],
    depends=[*glob("wcache/**/*.h", recursive=True), *glob("wcache/**/*.pxi", recursive=True)],
    extra_compile_args=[] if sys.platform == "win32" else GCC_FLAGS,
)

setup(
    packages=[
        *find_packages(include=["wcache", "wcache.*"]),
        *find_packages("predictor"),
        *find_packages("service"),
    ],
    ext_modules=cythonize([core], build_dir="build"),
)

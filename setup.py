"""Builds the one compiled module; everything else is in pyproject.toml.

With WCACHE_DEBUG set, as `make debug` does, it has bounds checks and sanitizers.
"""

import os
import sys
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

DEBUG = bool(os.environ.get("WCACHE_DEBUG"))
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
# Within its usual limits, GCC leaves much of a request's path as calls, which costs 6% more time.
INLINING = [
    "--param=inline-unit-growth=300",
    "--param=large-function-growth=1000",
    "--param=large-function-insns=20000",
    "--param=max-inline-insns-single=600",
]
FAST = ["-O3", "-g0", "-fno-plt", "-fno-math-errno", *INLINING]
GCC_FLAGS = [
    *(["-Og", "-g1", "-UNDEBUG", "-fno-wrapv", *SANITIZERS] if DEBUG else FAST),
    "-ffp-contract=off",  # a seeded run must round the same way on every processor
    "-fno-trapping-math",  # lets loops with comparisons become vector instructions
]

core = Extension(
    "wcache._core",
    ["wcache/_core.pyx"],
    include_dirs=["wcache"],
    depends=[*glob("wcache/**/*.h", recursive=True), *glob("wcache/**/*.pxi", recursive=True)],
    # Python 3.13's own objects are not all safe without the interpreter lock, so there it stays on.
    define_macros=[("CYTHON_FREETHREADING_COMPATIBLE", str(int(sys.version_info >= (3, 14))))],
    extra_compile_args=[] if sys.platform == "win32" else GCC_FLAGS,
    extra_link_args=SANITIZERS if DEBUG else [],
)

setup(
    packages=[
        *find_packages(include=["wcache", "wcache.*"]),
        *find_packages("predictor"),
        *find_packages("service"),
    ],
    ext_modules=cythonize(
        [core],
        build_dir="build/debug" if DEBUG else "build",
        compiler_directives={"boundscheck": DEBUG, "initializedcheck": DEBUG},
    ),
)

"""Prints the newest CPython on the PATH or in pyenv, if it is newer than the one that runs this."""

import os
import re
import subprocess
import sys
from pathlib import Path

# The build needs pip and the headers, and the cache needs the interpreter lock.
PROBE = """
import ensurepip, os, sys, sysconfig
assert sys.implementation.name == "cpython" and sys.version_info.releaselevel == "final"
assert os.path.exists(os.path.join(sysconfig.get_path("include"), "Python.h"))
assert not sysconfig.get_config_var("Py_GIL_DISABLED")
"""


def candidates() -> list[tuple[int, Path]]:
    pyenv = Path(os.environ.get("PYENV_ROOT") or Path.home() / ".pyenv")
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    return [
        (int(found[1]), path)
        for folder in folders
        for path in folder.glob("python3.*")
        if (found := re.fullmatch(r"python3\.(\d+)", path.name))
    ]


for minor, path in sorted(candidates(), reverse=True):
    if minor <= sys.version_info.minor:
        break
    if subprocess.run([path, "-c", PROBE], capture_output=True).returncode == 0:
        print(path)
        break

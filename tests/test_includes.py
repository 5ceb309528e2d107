"""The compiled module's files share one namespace, so only this test keeps them in layers."""

import builtins
import re
from itertools import groupby
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "wcache"
ENGINE_LAYERS = ["structures", "prediction", "ranking", "policies"]


def included_by(path):
    """The files with code, in the compiler's order."""
    names = re.findall(r'^include "(.*)"', path.read_text(encoding="utf-8"), re.MULTILINE)
    if not names:
        return [path.relative_to(PACKAGE).as_posix()]
    return [found for name in names for found in included_by(path.parent / name)]


INCLUDES = included_by(PACKAGE / "_core.pyx")


def code_of(name):
    text = (PACKAGE / name).read_text(encoding="utf-8")
    return re.sub(r'(?s:""".*?""")|"[^"\n]*"|#.*', "", text)


def defined_in(name):
    """Its functions, types and constants."""
    patterns = [
        r"^(?:cdef|cpdef|def) [^=(:\n]*?(\w+)\(",
        r"^cdef (?:class|struct|union|enum) (\w+)",
        r"^(?:cdef [^=(\n]*?| {4})?\b([A-Z][A-Z0-9_]+) *(?:=|$)",
    ]
    return {found for each in patterns for found in re.findall(each, code_of(name), re.MULTILINE)}


def used_in(name):
    """Names that are called or capitalised, and are no attributes."""
    return set(re.findall(r"(?<![.\w])([A-Z]\w+|\w+(?=\())", code_of(name))) - set(dir(builtins))


def methods_in(name):
    return set(re.findall(r"^ +c?p?def [^=(:\n]*?(\w+)\(", code_of(name), re.MULTILINE))


def test_every_file_is_included_once():
    found = [path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.pxi")]
    assert sorted(name for name in found if not name.endswith("/includes.pxi")) == sorted(INCLUDES)


@pytest.mark.parametrize("name", INCLUDES)
def test_a_file_uses_only_those_above_it(name):
    assert defined_in(name)
    used = used_in(name) - methods_in(name) - defined_in(name)
    for later in INCLUDES[INCLUDES.index(name) + 1 :]:
        assert not used & defined_in(later), f"it uses {later}"


def test_the_folders_form_layers():
    paths = [name.split("/") for name in INCLUDES]
    folders = [folder for folder, _ in groupby(path[0] for path in paths)]
    assert folders[:2] == ["engine", "mapping"]
    assert len(folders) == len(set(folders))
    inner = (path[1] for path in paths if path[0] == "engine" and len(path) > 2)
    assert [folder for folder, _ in groupby(inner)] == ENGINE_LAYERS


@pytest.mark.parametrize("name", [name for name in INCLUDES if not name.startswith("engine/")])
def test_the_engine_is_reached_only_through_its_interface(name):
    engine = (PACKAGE / "engine/engine.pxi").read_text(encoding="utf-8")
    interface = engine.partition("# What the mapping may call.")[2].partition("# Private.")[0]
    offered = set(re.findall(r"cdef [^=(:\n]*?(\w+)\(", interface))
    assert set(re.findall(r"\bengine\.(\w+)", code_of(name))) <= offered

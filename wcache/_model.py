"""The model file: versioned JSON, checked in full before native code sees any of it."""

import functools
import json
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypedDict

from wcache._core import FEATURE_NAMES, FOREST_LIMITS, Forest
from wcache._errors import ModelError

FORMAT = "wcache-model"
VERSION = 1
BUNDLED = Path(__file__).with_name("bundled-model.json")
MOST_BYTES = 4 << 20  # the largest model takes about 100 kB
MOST_SCORE = 100.0  # of one leaf; scores are logarithms

_ALL_BINS = (1 << FOREST_LIMITS["bins"]) - 1
_Leaf: TypeAlias = tuple[float, list[int]]


class Split(TypedDict):
    """A row goes to `yes` if the bit of its bin is set in `bins`."""

    feature: str
    bins: int
    yes: "Tree"
    no: "Tree"


Tree: TypeAlias = Split | float


@dataclass(frozen=True)
class Model:
    """The log of the hazard is `base[age bucket]` plus one leaf of each tree."""

    base: list[float]
    trees: list[Tree]
    about: str

    @functools.cached_property
    def forest(self) -> Forest:
        if len(self.base) != FOREST_LIMITS["buckets"]:
            raise ValueError(f"it must have {FOREST_LIMITS['buckets']} base scores")
        if len(self.trees) > FOREST_LIMITS["trees"]:
            raise ValueError(f"it has over {FOREST_LIMITS['trees']} trees")
        trees = [_leaves(tree, [_ALL_BINS] * len(FEATURE_NAMES)) for tree in self.trees]
        return Forest([_score(score) for score in self.base], trees)

    def to_json(self) -> str:
        content = {"base": self.base, "trees": self.trees}
        header = {"format": FORMAT, "version": VERSION, "about": self.about}
        document = {**header, "checksum": _checksum(content), **content}
        return json.dumps(document, separators=(",", ":")) + "\n"


def _score(value: object) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) <= MOST_SCORE:
        return value
    raise ValueError(f"{value!r:.40} is not a score")


def _whole_number(value: object, meaning: str) -> int:
    """3.0 is 3, since tools that rewrite JSON may spell it either way."""
    if type(value) is int or (type(value) is float and value.is_integer()):
        return int(value)
    raise ValueError(f"{value!r:.40} is not {meaning}")


def _list(document: dict[str, Any], field: str) -> list[Any]:
    if not isinstance(items := document[field], list):
        raise ValueError(f"its {field!r} is {items!r:.40}, not a list")
    return items


def _leaves(tree: Tree, allowed: list[int]) -> list[_Leaf]:
    """Each leaf with, for each feature, the bins that lead to it."""
    if not isinstance(tree, dict):
        return [(_score(tree), allowed)]
    if tree["feature"] not in FEATURE_NAMES:
        raise ValueError(f"{tree['feature']!r:.40} is not a feature")
    feature = FEATURE_NAMES.index(tree["feature"])
    yes, no = allowed.copy(), allowed.copy()
    yes[feature] &= _whole_number(tree["bins"], "a set of bins")
    no[feature] ^= yes[feature]
    return _leaves(tree["yes"], yes) + _leaves(tree["no"], no)


def _checksum(content: dict[str, Any]) -> int:
    # Of the numbers' values, not their spelling, so that reformatting the file does no harm.
    canonical = json.loads(json.dumps(content), parse_int=float)
    return zlib.crc32(json.dumps(canonical, sort_keys=True).encode())


def parse_model(data: bytes | str, name: str) -> Model:
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise ModelError(f"{name} is not a wcache model, or is damaged: {error}") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ModelError(f"{name} is not a wcache model; `wcache train` makes one")
    version = document.get("version")
    if isinstance(version, int | float) and version > VERSION:
        raise ModelError(
            f"{name} is a version {version} model, from a newer release; "
            f"this one reads up to version {VERSION}"
        )
    try:
        if version != VERSION:
            raise ValueError(f"its version is {version!r:.40}")
        content = {field: _list(document, field) for field in ("base", "trees")}
        model = Model(content["base"], content["trees"], str(document.get("about", "")))
        _ = model.forest
        if document["checksum"] != _checksum(content):
            raise ValueError("its checksum is wrong")
    except KeyError as error:
        raise ModelError(f"{name} is damaged: {error} is missing") from None
    except RecursionError:
        raise ModelError(f"{name} is damaged: it is nested too deeply") from None
    except (ValueError, OverflowError) as error:
        raise ModelError(f"{name} is damaged: {error}") from None
    return model


def read_model(path: str | os.PathLike[str]) -> Model:
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1)
    if len(data) > MOST_BYTES:
        raise ModelError(f"{path} is not a wcache model: it is over {MOST_BYTES >> 20} MiB")
    return parse_model(data, os.fspath(path))


@functools.cache
def bundled_model() -> Model:
    return read_model(BUNDLED)

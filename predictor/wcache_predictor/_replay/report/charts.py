"""Line and stacked-area charts as inline SVG, each with its legend."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape

import numpy as np

from wcache_predictor._replay.report.wording import number

_WIDTH, _HEIGHT = 720, 360
_LEFT, _RIGHT, _TOP, _BOTTOM = 80, 670, 12, 312
_LABEL_WIDTH = 70
Ticks = list[tuple[float, str]]


@dataclass(frozen=True, slots=True)
class Series:
    name: str
    values: Sequence[float]
    colour: str
    style: str = ""  # a CSS class


@dataclass(frozen=True, slots=True)
class Axis:
    """Runs from its first tick to its last."""

    title: str
    ticks: Ticks

    def share(self, value: float) -> float:
        low, high = self.ticks[0][0], self.ticks[-1][0]
        return (value - low) / (high - low) if high > low else 0.5


def round_ticks(low: float, high: float) -> Ticks:
    """A few round numbers that reach from `low` or below to `high` or above."""
    span = max(high - low, high / 20) or 1
    power = 10.0 ** math.floor(math.log10(span / 6))
    step = next(power * factor for factor in (1, 2, 5, 10, 20) if power * factor >= span / 6)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    return [(step * count, number(step * count)) for count in range(first, last + 1)]


def line_chart(x: Axis, y_title: str, lines: Sequence[Series]) -> str:
    """Each series has a value at each tick of `x`. Earlier ones are drawn on top."""
    values = [value for line in lines for value in line.values]
    y = Axis(y_title, round_ticks(min(values), max(values)))
    shapes = []
    for line in reversed(lines):
        points = _place(x, y, (at for at, _ in x.ticks), line.values)
        dots = "".join(
            f'<circle cx="{left:.1f}" cy="{top:.1f}" r="3">'
            f"<title>{escape(line.name)} at {escape(label)}: {number(value)}</title></circle>"
            for (left, top), (_, label), value in zip(points, x.ticks, line.values, strict=True)
        )
        shapes.append(f'<g {_paint(line)}><polyline points="{_path(points)}"/>{dots}</g>')
    return _figure(x, y, shapes, lines)


def stacked_chart(x: Axis, y: Axis, positions: Sequence[float], bands: Sequence[Series]) -> str:
    """Each series has a value at each position. The first is at the bottom."""
    shapes = []
    floor = np.zeros(len(positions))
    for band in bands:
        ceiling = floor + np.array(band.values)
        outline = _place(x, y, positions, ceiling) + _place(x, y, positions, floor)[::-1]
        shapes.append(
            f'<polygon {_paint(band)} points="{_path(outline)}">'
            f"<title>{escape(band.name)}</title></polygon>"
        )
        floor = ceiling
    return _figure(x, y, shapes, bands[::-1])


def _place(x: Axis, y: Axis, xs: Iterable[float], ys: Iterable[float]) -> list[tuple[float, float]]:
    return [(_left(x, at), _top(y, value)) for at, value in zip(xs, ys, strict=True)]


def _left(x: Axis, value: float) -> float:
    return _LEFT + (_RIGHT - _LEFT) * x.share(value)


def _top(y: Axis, value: float) -> float:
    return _BOTTOM - (_BOTTOM - _TOP) * y.share(value)


def _path(points: list[tuple[float, float]]) -> str:
    return " ".join(f"{left:.1f},{top:.1f}" for left, top in points)


def _paint(series: Series) -> str:
    return f'class="series {series.style}" style="color:{series.colour}"'


def _figure(x: Axis, y: Axis, shapes: list[str], legend: Sequence[Series]) -> str:
    frame = [
        f'<text x="{(_LEFT + _RIGHT) / 2}" y="{_HEIGHT - 6}">{escape(x.title)}</text>',
        f'<text transform="translate(14 {_BOTTOM / 2}) rotate(-90)">{escape(y.title)}</text>',
    ]
    labelled = math.inf
    for value, label in reversed(x.ticks):
        if (left := _left(x, value)) <= labelled - _LABEL_WIDTH:
            frame.append(f'<text x="{left:.1f}" y="{_BOTTOM + 20}">{escape(label)}</text>')
            labelled = left
    for value, label in y.ticks:
        top = _top(y, value)
        frame.append(f'<path class="grid" d="M{_LEFT} {top:.1f}H{_RIGHT}"/>')
        frame.append(f'<text class="end" x="{_LEFT - 8}" y="{top + 4:.1f}">{escape(label)}</text>')
    keys = "".join(f"<li><i {_paint(each)}></i>{escape(each.name)}</li>" for each in legend)
    label = escape(f"{y.title} against {x.title}")
    return (
        f'<figure><svg viewBox="0 0 {_WIDTH} {_HEIGHT}" role="img" aria-label="{label}">'
        f"{''.join(frame + shapes)}</svg><ul>{keys}</ul></figure>"
    )

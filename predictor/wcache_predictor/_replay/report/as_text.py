"""The report for a terminal."""

from wcache_predictor._replay.comparison import Replay
from wcache_predictor._replay.report import wording


def as_text(replay: Replay) -> str:
    table = wording.table(replay)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    measures = wording.predictions(replay.comparison)
    value_width = max(len(value) for _, value, _ in measures)
    paragraphs = [
        wording.setting(replay),
        [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ],
        wording.legend(replay.comparison),
        [f"{name:16} {value:>{value_width}}  {meaning}" for name, value, meaning in measures],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs)

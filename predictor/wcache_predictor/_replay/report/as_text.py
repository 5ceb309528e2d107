"""The report for a terminal."""

from wcache_predictor._replay.comparison import Replay
from wcache_predictor._replay.report import summary, wording


def as_text(replay: Replay) -> str:
    measures = wording.predictions(replay.comparison)
    value_width = max(len(value) for _, value, _ in measures)
    paragraphs = [
        summary.findings(replay),
        summary.cautions(replay),
        _aligned(summary.causes(replay)),
        wording.setting(replay),
        _aligned(wording.table(replay)),
        wording.legend(replay.comparison),
        [f"{name:16} {value:>{value_width}}  {meaning}" for name, value, meaning in measures],
    ]
    return "\n\n".join("\n".join(lines) for lines in paragraphs if lines)


def _aligned(table: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for name, *cells in table
    ]

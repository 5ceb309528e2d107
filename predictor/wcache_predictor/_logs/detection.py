"""Picks a file's format by trying each on its first lines."""

from collections.abc import Sequence

from wcache._errors import InputError
from wcache_predictor._logs.formats import FORMATS, keys, template
from wcache_predictor._logs.rows import Context, Format, NearMissError, Parser, WrongFormatError


def choose_format(sample: Sequence[str], context: Context) -> tuple[str, Parser]:
    try:
        if context.options.log_format:
            return "--log-format", template.make_parser(sample, context)
        name = context.options.format or _detect(sample, context)
        return name, FORMATS[name](sample, context)
    except WrongFormatError as error:
        raise InputError(str(error)) from error


def _detect(sample: Sequence[str], context: Context) -> str:
    best, best_score = None, (0, 0)
    hints = []
    for name, make_parser in FORMATS.items():
        if name == "keys":  # it would read anything
            continue
        try:
            score = _score(make_parser, sample, Context(context.options))
        except WrongFormatError as error:
            if isinstance(error, NearMissError):
                hints.append(str(error))
            continue
        if score > best_score:
            best, best_score = name, score
        if score[0] and score[1] == len(sample):
            break
    if best and (best_score[0] or best_score[1] * 2 > len(sample) or not hints):
        return best
    if not context.options.columns and keys.is_likely(sample):
        return "keys"
    raise InputError(
        hints[0]
        if hints
        else f"the format is not recognised: line 1 is unreadable: {sample[0][:100]!r}\n"
        "  Paste the server's format as --log-format, or use --format keys for one key per line."
    )


def _score(make_parser: Format, sample: Sequence[str], context: Context) -> tuple[int, int]:
    """Count the lines that give rows, and those that are understood."""
    parse = make_parser(sample, context)
    with_rows = understood = 0
    for line in sample:
        try:
            with_rows += bool(parse(line))
        except InputError:  # the right format, which needs an option; the real run will say so
            with_rows += 1
        except ValueError:
            continue
        understood += 1
    return with_rows, understood

"""A quick way to a column's value, for lines with as many words as most."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from wcache_predictor._logs.unnamed.places import Column


class Word(NamedTuple):
    place: int
    value: slice  # without its label and quotes


def usual_width(texts: Sequence[str]) -> int:
    return Counter(len(text.split()) for text in texts).most_common(1)[0][0]


def find_word(column: Column, texts: Sequence[str], width: int) -> Word | None:
    """The word that holds the column's value in each of its zone's `texts` with `width` words."""
    pairs = zip(map(str.split, texts), column.values, strict=True)
    rows = [(words, value) for words, value in pairs if len(words) == width]
    words, value = max(rows, key=lambda row: len(row[1]))
    found = []
    for place, word in enumerate(words):
        if value and (start := word.rfind(value)) >= 0:
            cut = slice(start, start + len(value) - len(word) or None)
            if all(each[place][cut] == wanted for each, wanted in rows):
                found.append(Word(place, cut))
    if len(found) > 1:  # equal so far, as an upstream's time and the request's may be
        found = [each for each in found if _is_read(column, words, each)]
    return found[0] if found else None


def _is_read(column: Column, words: list[str], word: Word) -> bool:
    text, value = words[word.place], words[word.place][word.value]
    changed = [*words[: word.place], text.replace(value, value + "1"), *words[word.place + 1 :]]
    return column.read(" ".join(changed)) == value + "1"

"""A hit is found from the arguments alone, and must be the one that their tuple would find."""

import random

import pytest
from cachetools.keys import hashkey, typedkey

from wcache import WeightedPredictiveCache, cached


class Caseless(str):
    def __eq__(self, other):
        return self.lower() == str(other).lower()

    def __hash__(self):
        return hash(self.lower())


NAN = float("nan")
# Each makes a new object. -1 and -2 have one hash, as do 1 and 2**61.
MAKERS = [
    *(lambda n=n: int(str(n)) for n in (-1, -2, 0, 1, 2**61, 1000)),
    *(lambda x=x: float(x) for x in ("1", "1000", "0.5", "-0.0", "nan")),
    *(lambda value=value: value for value in (True, None, NAN, b"ab", int)),
    lambda: "".join(["a", "b"]),
    lambda: Caseless("AB"),
    lambda: tuple([1, "ab"]),  # noqa: C409
]


@pytest.mark.parametrize(("typed", "key"), [(False, hashkey), (True, typedkey)])
@pytest.mark.parametrize("seed", range(3))
def test_a_call_hits_exactly_when_a_dict_of_cachetools_keys_would(seed, typed, key):
    rng, model, cache = random.Random(seed), {}, WeightedPredictiveCache(10_000)
    function = cached(cache, typed=typed)(lambda *_: object())
    for _ in range(3000):
        args = [rng.choice(MAKERS)() for _ in range(rng.randrange(4))]
        if rng.random() < 0.05:
            model[key(*args)] = cache[key(*args)] = object()
        elif rng.random() < 0.1:
            assert cache.pop(key(*args), None) is model.pop(key(*args), None)
        result = function(*args)
        assert result is model.setdefault(key(*args), result)
    assert len(cache) == len(model) == len(set(model.values()))


def test_a_miss_says_nothing_of_another_key_with_its_hash():
    cache = WeightedPredictiveCache(10)
    assert cache.get(-1) is None
    cache[-2] = "first"
    assert cache.get(-1) is None
    cache[-2] = "second"
    assert dict(cache) == {-2: "second"}

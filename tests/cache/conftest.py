import functools

import pytest

from tests.cache.parts import Clock
from wcache import WeightedPredictiveCache, _core


@pytest.fixture(params=_core.POLICIES)
def policy(request):
    return request.param


@pytest.fixture
def make(policy):
    """The class, with a seed and each policy in turn."""
    return functools.partial(WeightedPredictiveCache, policy=policy, seed=0)


@pytest.fixture
def clock():
    return Clock()

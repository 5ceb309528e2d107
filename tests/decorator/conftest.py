import pytest

from tests.decorator.callers import memoize
from wcache import cached


@pytest.fixture(params=[cached, memoize])
def decorator(request):
    return request.param

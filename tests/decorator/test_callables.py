"""Every kind of callable, under both decorators, and in the frameworks that inspect it."""

import asyncio
import copy
import dataclasses
import enum
import functools
import inspect
import weakref
from unittest import mock

import pydantic
import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route
from starlette.testclient import TestClient

import wcache


def test_a_class_method_is_invalidated_through_its_class(decorator):
    class Shop:
        rate = 1

        @classmethod
        @decorator
        def price(cls, item):
            return cls.rate

    class Outlet(Shop):
        pass

    assert (Shop.price("tea"), Outlet().price("tea")) == (1, 1)
    Shop.rate = 2
    assert Outlet.price.cache_invalidate("tea")
    assert (Shop.price("tea"), Outlet.price("tea")) == (1, 2)
    assert Shop().price.cache_contains("tea")
    assert Shop.price.cache_refresh("tea") == Shop.price("tea") == 2
    assert isinstance(vars(Shop)["price"], classmethod)
    assert not [name for name in vars(Shop) if "wcache" in name]


def test_the_methods_of_models_enums_and_slotted_classes(decorator):
    class Order(pydantic.BaseModel, frozen=True):
        amount: int

        @decorator
        def total(self, rate):
            return [self.amount * rate]

        @classmethod
        @decorator
        def empty(cls):
            return cls(amount=0)

    class Unit(enum.Enum):
        DOZEN = 12

        @decorator
        def times(self, count):
            return [self.value * count]

    @dataclasses.dataclass(slots=True, frozen=True)
    class Box:
        @classmethod
        @decorator
        def new(cls):
            return cls()

    assert Order(amount=2).total(3) is Order(amount=2).total(3)
    assert (Order(amount=3).total(3), list(Order.model_fields)) == ([9], ["amount"])
    assert Order.empty() is Order.empty()
    assert Order.empty.cache_invalidate()
    assert (Unit.DOZEN.times(2), list(Unit)) == ([24], [Unit.DOZEN])
    assert Box.new() is Box.new()
    assert Box.new.cache_invalidate()


def test_an_exception_that_is_frozen_arrives_as_it_is(decorator):
    @dataclasses.dataclass(frozen=True)
    class RefusedError(Exception):
        code: int

    @decorator
    def plain():
        raise RefusedError(1)

    @decorator
    async def later():
        raise RefusedError(2)

    async def await_it():
        with pytest.raises(RefusedError):
            await later()

    with pytest.raises(RefusedError):
        plain()
    asyncio.run(await_it())


def test_what_can_be_read_only_once_is_refused(decorator):
    def numbers():
        yield 1

    async def stream():
        yield 1

    async def returns_one():
        return numbers()

    for generator in (numbers, stream, functools.partial(numbers)):
        with pytest.raises(TypeError, match="it is a generator"):
            decorator(generator)
    for function in (lambda: numbers(), lambda: stream(), lambda: map(abs, [1])):
        with pytest.raises(TypeError, match="empty for the second caller"):
            decorator(function)()
    with pytest.raises(TypeError, match="empty for the second caller"):
        asyncio.run(decorator(returns_one)())


def test_a_partial_can_be_cached_and_copied(decorator):
    function = decorator(functools.partial(pow, 2))
    assert copy.copy(function) is copy.deepcopy(function) is function
    assert (function(3), function(3), function.cache_info().hits) == (8, 8, 1)


def test_a_partial_method_can_be_cached_or_made_from_a_cached_one(decorator):
    class Shop:
        def price(self, item, amount):
            return [item, amount]

        async def quote(self, item, amount):
            return [item, amount]

        tea = decorator(functools.partialmethod(price, "tea"))
        jam = decorator()(functools.partialmethod(quote, "jam"))
        ham = functools.partialmethod(decorator(price), "ham")

    shop = Shop()
    assert shop.tea(1) is shop.tea(1) == ["tea", 1]
    assert asyncio.run(shop.jam(1)) is asyncio.run(shop.jam(1)) == ["jam", 1]
    assert shop.ham(1) is shop.ham(1) == ["ham", 1]
    assert shop.tea.cache_invalidate(1)
    assert str(inspect.signature(shop.tea)) == "(amount)"


def test_it_passes_for_a_function(decorator):
    @decorator(key=lambda request: request.url.path)
    async def page(request):
        return PlainTextResponse("hello")

    class Shop:
        @decorator
        def price(self, amount):
            return amount

    assert TestClient(Starlette(routes=[Route("/", page)])).get("/").text == "hello"
    shop = Shop()
    assert weakref.WeakMethod(shop.price)()(2) == shop.price.__call__(2) == 2
    assert Shop.price.__call__(shop, amount=3) == 3
    with mock.patch.object(Shop, "price", autospec=True) as price:
        shop.price(4)
        price.assert_called_once_with(shop, 4)


def test_caching_can_be_switched_off(decorator):
    async def make():
        return []

    plain, later = decorator(lambda: []), decorator(make)
    first = plain()
    with wcache.disabled():
        assert first is not plain() is not plain()
        assert asyncio.run(later()) is not asyncio.run(later())
    assert plain() is first
    assert not later.cache_contains()

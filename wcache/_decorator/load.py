"""What follows a miss: join, claim, run, keep, serve stale, release.

A load is written once, as a generator that yields whatever may take time. `run_steps` drives it in
a thread, and `tasks.await_steps` under asyncio. It works on a list of flights: one for an ordinary
call, and one for each missing item of a batch.
"""

import math
from collections.abc import Callable, Generator
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeAlias

from wcache import _core
from wcache._core import AHEAD, MISS, MISSING, OVERTAKEN, REFRESH, UNCACHED, Account, Flight, add_to
from wcache._decorator.arguments import Args, Arguments, Kwargs
from wcache._decorator.flight import Shared, Steps, ThreadWaiter, Waiter, unlist_earlier
from wcache._decorator.notices import not_stored, warn_once
from wcache._decorator.options import Options
from wcache._decorator.results import Results, own_cost
from wcache._tier import Result, Tier

if TYPE_CHECKING:
    from wcache._decorator.batch import Batch

Answers: TypeAlias = dict[Flight, Any]

_RUN_ALONE = object()  # the answer to a waiter when the leader's result cannot be shared


class Loader:
    """The loads of one function. Only a memoized function has `arguments`."""

    caller: _core.Caller
    recipe: tuple[Callable[..., None], tuple[Any, ...]]  # to decorate the function again elsewhere
    batch: "Batch | None" = None
    after_reads: Callable[[list[Flight], Args, Kwargs], None] | None = None
    # Gives the function to run, and what then says whether a flight's key and tags were right.
    watch: Callable[[Args, Kwargs], tuple[Callable[..., Any], Callable[[Flight], bool]]] | None
    watch = None

    def __init__(
        self,
        function: Callable[..., Any],
        tier: Tier,
        shared: Shared,
        account: Account,
        options: Options,
        arguments: Arguments | None = None,
        is_async: bool = False,
    ) -> None:
        self.function, self.tier, self.shared = function, tier, shared
        self.account, self.options, self.arguments = account, options, arguments
        self._lifetime = options.lifetime
        self.own_cost = None if options.cost is None else own_cost(account, options.cost)
        self.results = Results(account, options.copy, self._inspect_hits)
        self.counts_at_clear = 0, 0  # the account's own never fall, as metrics need
        self.tasks = None
        if is_async:
            from wcache._decorator import tasks

            self.tasks = tasks

    def answer(self, flights: list[Flight], args: Args, kwargs: Kwargs) -> Steps:
        """The caller's side: a value for each flight, from its own load or from another's."""
        answers: Answers = {}
        waiters: dict[Flight, Waiter] = {}
        error, pending = None, flights
        is_first = True
        try:
            self.label(flights, args, kwargs)
            while pending and error is None:
                # A read from disk is not shared, so it comes before joining. A plain call has just
                # made one, but an event loop must not wait for one, and a batch reads all at once.
                if self.tier.gives_copies and (self.tasks or self.batch or not is_first):
                    pending = yield from self._look_up(pending, answers, is_first)
                    if self.after_reads:
                        self.after_reads([f for f in flights if f in answers], args, kwargs)
                own, following = self._join(pending, waiters)
                # Its own part comes before any wait, so that overlapping batches cannot deadlock.
                if own:
                    steps = self.lead(own, answers, args, kwargs)
                    if self.tasks and own[0].purpose != UNCACHED:
                        error = yield self.tasks.lead_in_task(own[0], self.tasks.await_steps(steps))
                    else:
                        error, _ = yield from steps
                for flight, leader, waiter in following:
                    if error is None:
                        yield waiter.wait()
                        error = self._follow(flight, leader, waiter, answers)
                if len(answers) == len(flights):
                    break
                pending, is_first = [each for each in pending if each not in answers], False
            if error is not None and not (yield from self._serve_stale(pending, answers, error)):
                return None, error
            return list(map(answers.__getitem__, flights)), None
        finally:
            for waiter in waiters.values():
                waiter.leave()
            for flight in flights:
                flight.discard()

    def label(self, flights: list[Flight], args: Args, kwargs: Kwargs) -> None:
        """Check the keys, and find their tags. The compiled call has done so if it has boarded."""
        if self.arguments is None:
            return
        for flight in flights:
            if flight.purpose == UNCACHED or flight.listed:
                continue
            if not self.arguments.check(flight.key, args, kwargs):
                flight.purpose = UNCACHED
            elif self.options.tags and self.batch:
                flight.tags = self.arguments.tags(
                    *self.batch.call_for_one(args, kwargs, flight.item)
                )
            elif self.options.tags:
                flight.tags = self.arguments.tags(args, kwargs)

    def _look_up(
        self, flights: list[Flight], answers: Answers, is_request: bool
    ) -> Generator[Any, Any, list[Flight]]:
        """Returns those that missed."""
        if wanted := [flight for flight in flights if flight.purpose == MISS]:
            held = yield self.tier.read(wanted, self._lifetime.stale_for, is_request)
            add_to(self.account, "hits", len(held))
            answers |= held
        return [flight for flight in flights if flight not in answers]

    def _join(
        self, flights: list[Flight], waiters: dict[Flight, Waiter]
    ) -> tuple[list[Flight], list[tuple[Flight, Flight, Waiter]]]:
        """Those that this call must load, and the others with the flights that they follow."""
        own: list[Flight] = []
        uncached, following = [], []
        for flight in flights:
            if flight.purpose != UNCACHED:
                flight.first = own[0] if own else None
                leader = self.shared.flights.board(flight)
                if leader is flight:
                    own.append(flight)
                    continue
                flight.first = None
                if waiter := self._wait_for(leader.first or leader, flight, waiters):
                    following.append((flight, leader, waiter))
                    continue
                flight.defer_to(leader.first or leader)
                flight.purpose = UNCACHED
            uncached.append(flight)
        own += uncached
        if len(own) > 1:
            own[0].others = own[1:]
            for flight in own[1:]:
                flight.first = own[0]
        return own, following

    def _wait_for(
        self, leader: Flight, own: Flight, waiters: dict[Flight, Waiter]
    ) -> Waiter | None:
        """None if the wait would be for ever, as when a function needs its own key."""
        if leader not in waiters:
            waiter = (self.tasks.TaskWaiter if self.tasks else ThreadWaiter)(own, leader)
            waiters[leader] = waiter
            if not leader.add_waiter(waiter):
                waiter.wake(None, None)
            elif waiter.would_deadlock(own):
                waiters.pop(leader).leave()
        return waiters.get(leader)

    def _follow(
        self, flight: Flight, leader: Flight, waiter: Waiter, answers: Answers
    ) -> BaseException | None:
        """Take the leader's answer or error. With neither, the flight will board again."""
        value = (waiter.answers or {}).get(leader, _RUN_ALONE if waiter.has_given_up else MISSING)
        if value is not MISSING or waiter.error is not None:
            flight.defer_to(waiter.leader)
        if value is MISSING:
            return waiter.error
        if value is not _RUN_ALONE and self._hand_out({flight: value}, answers, True):
            add_to(self.account, "hits", 1)
        else:
            flight.purpose = UNCACHED
        return None

    def _hand_out(self, held: Answers, answers: Answers, is_shared: bool) -> Answers:
        """Answer flights with values that exist already, or copies. Returns those it could."""
        if self.tier.gives_copies and not is_shared:
            answers |= held
            return held
        take = self.results.copy if self.tier.gives_copies else self.results.to_hand_out
        own = {flight: copy for flight in held if (copy := take(held[flight])) is not MISSING}
        answers |= own
        return own

    def lead(self, flights: list[Flight], answers: Answers, args: Args, kwargs: Kwargs) -> Steps:
        """Fill in `answers`. The result is the function's error, which a task must not raise."""
        first, tier, account = flights[0], self.tier, self.account
        claimed = flights
        if flights[-1].purpose == UNCACHED:
            claimed = [flight for flight in flights if flight.purpose != UNCACHED]
        to_share: Answers = {}
        try:
            first.enter()
            # Claim. Between this call's miss and its boarding, another load may have boarded,
            # stored and left, so this looks again. It is also where other processes are awaited.
            if claimed and (held := (yield tier.claim(claimed, self._fresh_for(first)))):
                answered = self._hand_out(held, answers, False)
                to_share = {} if tier.gives_copies else held
                add_to(account, "hits", 0 if first.is_refresh else len(answered))
                flights = [flight for flight in flights if flight not in answered]
            if not flights:
                return None, None
            # Run.
            function, confirm = self.watch(args, kwargs) if self.watch else (self.function, None)
            batch = self.batch if first.key is not None else None
            if batch:
                args, kwargs = batch.call_for(args, kwargs, [flight.item for flight in flights])
            add_to(account, "misses", 0 if first.is_refresh else len(flights))
            flights[0].mark, start = account.gauge.start(), perf_counter()
            # It comes in a list, so that the frames that pass it on keep no reference to it.
            box = yield partial(function, *args, **kwargs or {})
            seconds = (perf_counter() - start) / len(flights)
            if self.tasks and not batch:  # a future that it awaited may still hold the result
                account.gauge.finish(box[0], flights[0].mark, seconds, 0)
            elif not batch:
                account.gauge.finish_boxed(box, flights[0].mark, seconds)
            values = batch.split(box[0], [flight.item for flight in flights]) if batch else box
            # Keep.
            results = []
            for flight, value in zip(flights, values, strict=True):
                answers[flight] = value
                may_store = confirm is None or confirm(flight)
                if flight.purpose != UNCACHED:
                    results.append(self._result(flight, value, seconds, may_store))
                else:
                    self._count_uncached(value, seconds)
            if results:
                yield from self._keep(first, results, to_share)
        except Exception as error:
            yield tier.give_up(claimed)
            # One item can fail a whole batch, so those who want another try for themselves.
            first.end(to_share, error if len(flights) == 1 or first.is_refresh else None)
            for flight in flights:
                answers.pop(flight, None)
            return error, None
        finally:
            # Release. After an interruption such as Ctrl-C, the waiters get nothing and one leads.
            first.end(to_share)
        return None, None

    def finish(self, flight: Flight, value: Any, seconds: float) -> Steps:
        """For the compiled miss, when its result needs a closer look."""
        to_share: Answers = {}
        yield from self._keep(flight, [self._result(flight, value, seconds, True)], to_share)
        flight.end(to_share)
        return value, None

    def _fresh_for(self, flight: Flight) -> float:
        """How long a held value must have left, to be of use in place of a run."""
        if flight.purpose in (REFRESH, OVERTAKEN):
            return math.inf
        ahead = self._lifetime.refresh_ahead if flight.purpose == AHEAD else 0
        return self._lifetime.stale_for + ahead

    def _result(self, flight: Flight, value: Any, seconds: float, may_store: bool) -> Result:
        """What to store for a flight, at what cost and for how long."""
        kept = self.results.to_keep(value, self.tier.gives_copies)
        row, cost = self.batch.row_of(value) if self.batch else value, seconds
        if row is MISSING:  # a batch's mapping has left the item out
            return flight, value, cost, 0
        if self.own_cost:
            cost = self.own_cost(row, seconds)
        elif self.tier.getcost:
            try:
                cost = _core.cost_from(self.tier.getcost(flight.key, row))
            except ValueError as error:  # the caller still gets the value
                not_stored(self.account, error)
                may_store = False
        add_to(self.account, "miss_cost", cost)
        if self.tasks or flight.is_within_task:
            flight.note_nesting()
        if kept is MISSING:
            return flight, _RUN_ALONE, cost, 0
        if kept is not value and not self.batch:
            self.account.gauge.finish(kept, flight.mark, seconds, 0)
        return flight, kept, cost, self._lifetime.of(row, self.shared.cache) if may_store else 0

    def _count_uncached(self, value: Any, seconds: float) -> None:
        """Its run is a miss, so it has a cost, if that can be told without a key or an item."""
        if self.caller.is_disabled:
            return
        if self.own_cost and not self.batch:
            add_to(self.account, "miss_cost", self.own_cost(value, seconds))
        elif not (self.own_cost or self.tier.getcost):
            add_to(self.account, "miss_cost", seconds)

    def _keep(
        self, first: Flight, results: list[Result], to_share: Answers
    ) -> Generator[Any, Any, None]:
        look_again = yield self.tier.keep(results)
        self.account.audit_if_due()
        for flight, value, _, _ in results:
            if flight.is_refresh:
                unlist_earlier(self.shared.flights, flight)
            if flight in look_again:
                continue
            if not self.tier.gives_copies or value is _RUN_ALONE:
                to_share[flight] = value
            elif len(first.waiters or ()) > bool(first.task):  # a task's own caller is one
                # It is not on disk, and its caller may change it while the waiters copy it.
                copy = self.results.copy(value)
                to_share[flight] = _RUN_ALONE if copy is MISSING else copy

    def _serve_stale(
        self, flights: list[Flight], answers: Answers, error: BaseException
    ) -> Generator[Any, Any, bool]:
        """Answer with entries that are past their ttl, if `stale_if_error` has kept one for all."""
        if not self._lifetime.stale_for or not isinstance(error, Exception):
            return False
        if not flights or any(flight.purpose != MISS for flight in flights):
            return False
        stale = yield self.tier.read(flights, 0, False)
        if len(self._hand_out(stale, answers, False)) < len(flights):
            return False
        add_to(self.account, "stale_hits", len(stale))
        warn_once(self.account, "%s raised, so a stale result was returned", error=error)
        return True

    def _inspect_hits(self) -> None:
        self.caller.inspects_hits = True

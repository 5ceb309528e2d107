"""Runs an instance through the real cache, and reads the engine's state in the paper's terms."""

from tests.paper.invariants import HOLE
from wcache import WeightedPredictiveCache, _core


class Probe:
    def __init__(self, instance, slots, policy, seed=0):
        self.instance = instance
        self.cache = WeightedPredictiveCache(
            slots, predictor=lambda _, now: instance.predictions[now], policy=policy, seed=seed
        )
        self.pages = {_core.key_fingerprint(page): page for page in instance.weights}

    def __iter__(self):
        """Serve the requests, and yield each page after its request."""
        for page in self.instance.requests:
            if self.cache.get(page) is None:
                self.cache.set(page, True, cost=self.instance.weights[page])
            yield page

    def finish(self):
        for _ in self:
            pass
        return self.cache.stats()

    def classes(self):
        """Each class's state by its weight, with pages for its ranks."""
        state = _core.inspect(self.cache)
        pages = self.by_node(state)
        return {
            group["weight"]: {**group, "ranks": [pages[n] for n in group["ranks"] if n != HOLE]}
            for group in state["classes"]
        }

    def held_by(self, flag):
        """The pages in one of the simulated caches."""
        nodes = _core.inspect(self.cache)["nodes"].values()
        return {self.pages[node["fingerprint"]] for node in nodes if node["flags"] & flag}

    def by_node(self, state):
        return {number: self.pages[node["fingerprint"]] for number, node in state["nodes"].items()}

    def rank_requests(self):
        """Serve the requests, and yield each one's class and the rank that it had, from 1."""
        ranks = {}
        for page in self:
            weight = self.instance.weights[page]
            yield weight, [*ranks.get(weight, []), page].index(page) + 1
            ranks[weight] = self.classes()[weight]["ranks"]

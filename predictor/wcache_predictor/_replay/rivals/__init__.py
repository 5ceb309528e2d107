"""The policies that the cache is compared with. To add one, write its file and list it here."""

from wcache_predictor._replay.rivals.base import Rival
from wcache_predictor._replay.rivals.gdsf import Gdsf, RememberingGdsf
from wcache_predictor._replay.rivals.greedy_dual_size import GreedyDualSize
from wcache_predictor._replay.rivals.hyperbolic import Hyperbolic
from wcache_predictor._replay.rivals.lfu import Lfu
from wcache_predictor._replay.rivals.lru import Lru
from wcache_predictor._replay.rivals.s3_fifo import S3Fifo
from wcache_predictor._replay.rivals.w_tinylfu import WTinyLfu
from wcache_predictor._replay.simulation.simulator import Outcome, find_hits, tally
from wcache_predictor._replay.simulation.size import Size
from wcache_predictor._replay.simulation.workload import Workload
from wcache_predictor._trace import Trace

RIVALS: dict[str, type[Rival]] = {
    "LRU": Lru,
    "LFU": Lfu,
    "S3-FIFO": S3Fifo,
    "W-TinyLFU": WTinyLfu,
    "GreedyDual-Size": GreedyDualSize,
    "GDSF": Gdsf,
    "GDSF-remembered": RememberingGdsf,
    "Hyperbolic": Hyperbolic,
}


def replay_rival(trace: Trace, size: Size, name: str, *, start: int = 0) -> Outcome:
    """Replay `trace` through one of `RIVALS`, counting from row `start` on."""
    workload = Workload(trace, size)
    return tally(find_hits(RIVALS[name](size.amount), workload), workload, start)

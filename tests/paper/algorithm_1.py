"""Algorithm 1 of the paper (section 3.2), in small steps of time, away from its boundaries."""

from dataclasses import dataclass

STEPS = 32  # per request
POINTER_SPEED = 8


@dataclass
class Share:
    """One class's x, mu and S. As in the paper, mu follows its own equation and not S."""

    weight: float
    x: float
    mu: float
    recent: list  # ascending (start, end) pairs

    def add(self, start, end):
        merged = []
        for low, high in sorted([*self.recent, (start, end)]):
            if merged and low <= merged[-1][1] + 1e-12:
                merged[-1] = (merged[-1][0], max(merged[-1][1], high))
            else:
                merged.append((low, high))
        self.recent = merged

    def add_missing(self, start, amount):
        """Add the leftmost points after `start` that are not there yet."""
        for low, high in list(self.recent):
            if high > start and amount > 0:
                gap = min(max(low - start, 0), amount)
                if gap:
                    self.add(start, start + gap)
                start, amount = high, amount - gap
        if amount > 0:
            self.add(start, start + amount)

    def trim_left(self, amount):
        while self.recent and amount > 0:
            low, high = self.recent.pop(0)
            if high - low > amount:
                self.recent.insert(0, (low + amount, high))
            amount -= high - low

    def trim_right(self, amount):
        while self.recent and amount > 0:
            low, high = self.recent.pop()
            if high - low > amount:
                self.recent.append((low, high - amount))
            amount -= high - low


def serve(shares, requested, rank):
    """Move the pointer across (rank - 1, rank] of the class `requested`."""
    start = max(rank - 1, requested.x)
    if start >= rank:
        return
    time = (rank - start) / POINTER_SPEED / STEPS
    for step in range(STEPS):
        pointer = start + (step + 0.5) * POINTER_SPEED * time
        inside = any(low <= pointer <= high for low, high in requested.recent)
        mean = sum(share.mu for share in shares) / len(shares)
        betas = [(share.mu + mean) / share.weight for share in shares]
        for share, beta in zip(shares, betas, strict=True):
            given = time * beta / sum(betas)
            if share is requested:
                share.x += time - given
                share.mu += given - 2 * time * inside
                if not inside:
                    share.add_missing(start, 2 * time)
                share.trim_left(time - given)
                share.trim_right(time)
            else:
                share.add(share.x - given, share.x)
                share.x -= given
                share.mu += given

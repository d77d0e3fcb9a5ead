"""A coarse scan in ε, since losses have spikes, and have no slope at ε = 0."""

import numpy as np

from .objective import Objective, Vector

# This ends a scan whose loss never turns.
_MOST_STEPS = 60
# Shares of a loss: one that hardly matters, and one that is rounding.
_NEAR, _ROUNDING = 2e-3, 1e-13


def scan(objective: Objective) -> list[Vector]:
    """The lowest points of up to two valleys along the ray through the start, best first.

    The scan steps by factors of √2: down until the loss is that of ε = 0, and up until it has
    stayed clearly above its best for a while.
    """
    start, (low, high) = objective.start, objective.bounds
    ray = np.where(start > 0, start, start.max() or min(1.0, high))
    flat = objective.value(0 * ray)
    seen = {0.0: flat}

    def is_flat(factor: float, previous: float) -> bool:
        """Near the loss at ε = 0, and tending there like ε². Nearness alone would not do for an
        energy, which changes only in its last digits."""
        gap = seen[factor] - flat
        expected = (seen[previous] - flat) * (factor / previous) ** 2 if previous else 0.0
        tending = abs(gap - expected) <= 0.1 * abs(gap) + _ROUNDING * abs(flat)
        return tending and abs(gap) <= _NEAR * abs(flat) < np.inf

    for direction in (-1, 1):
        previous, factor, settled = 0.0, 1.0, 0
        for _ in range(_MOST_STEPS):
            value = seen[factor] = objective.value(factor * ray)
            level, descending = is_flat(factor, previous), direction < 0 and flat < np.inf
            worse = value > objective.least and not level
            settled = settled + 1 if (level if descending else worse) else 0
            outside = factor * ray.max() <= low if direction < 0 else factor * ray.min() >= high
            if outside or settled == (2 if descending else 5):
                break
            previous, factor = factor, factor * (2.0 if level else np.sqrt(2)) ** direction

    factors, values = np.array(sorted(seen.items())).T
    padded = np.r_[np.inf, values, np.inf]
    valleys = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return [np.clip(factors[i] * ray, low, high) for i in sorted(valleys, key=values.item)[:2]]

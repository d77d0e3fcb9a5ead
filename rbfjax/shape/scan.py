"""A coarse scan in ε, since losses have spikes, and have no slope at ε = 0."""

import numpy as np

from .objective import Objective, Vector

_MOST_STEPS = 60


def scan(objective: Objective) -> list[Vector]:
    """The lowest points of up to two valleys along the ray through the start, best first.

    The scan steps by factors of √2: down until the loss is that of ε = 0, and up until it has
    stayed clearly above its best for a while.
    """
    start, (low, high) = objective.start, objective.bounds
    ray = np.where(start > 0, start, start.max() or min(1.0, high))
    flat = objective.value(0 * ray)
    seen = {0.0: flat}

    def is_flat(value: float) -> bool:
        return abs(value - flat) <= 2e-3 * abs(flat) < np.inf

    for direction in (-1, 1):
        factor, settled = 1.0, 0
        for _ in range(_MOST_STEPS):
            value = seen[factor] = objective.value(factor * ray)
            worse = value > objective.least and not is_flat(value)
            descending = direction < 0 and flat < np.inf
            settled = settled + 1 if (is_flat(value) if descending else worse) else 0
            outside = factor * ray.max() <= low if direction < 0 else factor * ray.min() >= high
            if outside or settled == (2 if descending else 5):
                break
            factor *= (2.0 if is_flat(value) else np.sqrt(2)) ** direction

    factors, values = np.array(sorted(seen.items())).T
    padded = np.r_[np.inf, values, np.inf]
    valleys = np.flatnonzero((values < padded[:-2]) & (values <= padded[2:]))
    return [np.clip(factors[i] * ray, low, high) for i in sorted(valleys, key=values.item)[:2]]

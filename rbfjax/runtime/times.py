"""Dates and durations as coordinates. Nodes count in their own unit, and points are converted."""

import numpy as np

from .arrays import Input, is_traced


def time_unit(value: Input) -> str | None:
    """The type of dates or durations, such as "datetime64[D]", and None for anything else."""
    is_listed = isinstance(value, list | tuple)
    if is_traced(value) or not (is_listed or hasattr(value, "__array__")):
        return None
    if isinstance(dtype := getattr(value, "dtype", None), np.dtype):
        return str(dtype) if dtype.kind in "mM" else None
    try:
        return time_unit(np.asarray(value))
    except ValueError:  # It is no array, which the checks of the input will say.
        return None


def in_time_unit(name: str, value: Input, unit: str | None) -> Input:
    """Dates or durations as numbers of that unit, with fractions. Other values stay as they are."""
    if unit is None or (own := time_unit(value)) in (None, unit):
        return value
    try:
        common = np.promote_types(own, unit)  # pyright: ignore
        if np.dtype(own).kind != np.dtype(unit).kind:
            raise TypeError
    except TypeError:
        raise TypeError(
            f"`{name}` is {own}, and the nodes are {unit}. Convert both to the same type."
        ) from None
    times = np.asarray(value).astype(common)
    whole = times.astype(unit)
    # Months and years differ in length.
    start, end = whole.astype(common), (whole.view(np.int64) + 1).view(unit).astype(common)
    return whole.astype(float) + (times - start) / (end - start)

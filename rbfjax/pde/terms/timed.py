"""Equations, conditions and data whose functions may take the time as well as the points."""

from collections.abc import Callable, Mapping
from typing import Any

from ...operators.base import Operator
from ...runtime.arrays import Input
from .base import Description, Divergence, Pointwise
from .data import takes_time


def map_data(function: Callable[[Any], Any], given: Input) -> Input:
    """With function(datum) in place of each datum in terms, conditions, lists and dicts."""
    if type(given) in (list, tuple):
        return type(given)(map_data(function, each) for each in given)
    if isinstance(given, Mapping):
        return {name: map_data(function, each) for name, each in given.items()}
    if isinstance(given, Divergence | Pointwise):  # They hold no data.
        return given
    if isinstance(given, Description):
        return type(given)(**map_data(function, vars(given)))
    return function(given)


def data_in(given: Input) -> list:
    found: list = []
    map_data(lambda datum: found.append(datum) or datum, given)
    return found


def _is_timed(datum: Input) -> bool:
    return callable(datum) and not isinstance(datum, Operator) and takes_time(datum)


def depends_on_time(given: Input) -> bool:
    return any(map(_is_timed, data_in(given)))


def at_time(given: Input, t: Any) -> Input:
    return map_data(lambda datum: (lambda x: datum(x, t)) if _is_timed(datum) else datum, given)

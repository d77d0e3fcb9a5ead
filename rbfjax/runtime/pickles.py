"""Base classes for objects that users pickle."""

from collections.abc import Callable
from typing import Any

import equinox as eqx

from .inputs import require_float64

Fields = dict[str, Any]

# For a class, the function that turns the fields that an earlier release stored into today's.
# `io/migration.py` fills this.
UPGRADES: dict[type, Callable[[Fields], Fields]] = {}


def _restore(record: object, state: Fields) -> None:
    for name, value in UPGRADES.get(type(record), dict)(state).items():
        object.__setattr__(record, name, value)


class Upgradable:
    """Opens from the pickles of earlier releases."""

    def __setstate__(self, state: Fields) -> None:
        _restore(self, state)


class Storable(eqx.Module):
    """An `Upgradable` pytree. It refuses to be unpickled while float64 is off, when JAX would
    round its arrays to float32."""

    def __setstate__(self, state: Fields) -> None:
        require_float64()
        _restore(self, state)

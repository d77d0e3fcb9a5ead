"""Pytrees that users pickle."""

from typing import Any

import equinox as eqx

from ..checks.inputs import require_float64
from .migration import upgraded


class Storable(eqx.Module):
    """Refuses to be unpickled while float64 is off, when JAX would round its arrays to float32."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        require_float64()
        for name, value in upgraded(type(self).__name__, state).items():
            object.__setattr__(self, name, value)

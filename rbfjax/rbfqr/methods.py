"""The values of the `method` option."""

import dataclasses

from ..runtime.inputs import as_integer


@dataclasses.dataclass(frozen=True, kw_only=True)
class Expanded:
    max_degree: int | None = None

    def __post_init__(self) -> None:
        if self.max_degree is not None:
            as_integer("max_degree", self.max_degree, 0, 160)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Taylor(Expanded):
    """Gaussian RBF-QR in monomials, with a direct solve where that is more accurate.

    `max_degree` is the highest degree that pivoting may choose on non-unisolvent nodes: n - 1 for
    n nodes on a line. It is found from concrete nodes; for traced nodes the default covers grids.
    """


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolarChebyshev(Expanded):
    """Gaussian RBF-QR in polar-Chebyshev functions. Otherwise as `Taylor`."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SphericalHarmonics(Expanded):
    """RBF-QR on the unit sphere, for the Gaussian and the three quadrics. Otherwise as `Taylor`."""


@dataclasses.dataclass(frozen=True)
class Direct:
    """The usual solve with the kernel matrix alone, which returns noise at small ε."""


@dataclasses.dataclass(frozen=True)
class Scattered:
    """The default method without its code for lattices, which is most of a program's compile time.

    A stencil that needs that code raises, or is NaN with `throw=False`.
    """


Method = Taylor | PolarChebyshev | SphericalHarmonics | Direct | Scattered | None

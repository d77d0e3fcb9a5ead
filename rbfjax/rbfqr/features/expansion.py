"""What RBF-QR needs to know of an expansion."""

import abc
from typing import ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ...expansions.monomials import taylor_exponents
from ...kernels.base import Kernel
from ...runtime.arrays import Flag, Nodes, Point, Scalar, TermValues, module_of
from .base import Features


class Expansion(eqx.Module):
    """φ(x, y) ∝ Σ_α d_α c_α(y) g_α(x) + d_(P+1) tail(x, y), up to a factor in y alone.

    Term α has degree k_α ≤ P = `degree` and d_α = s^k_α d̂_α, where s = (εR)².
    """

    s: Scalar
    dim: int = eqx.field(static=True)
    degree: int = eqx.field(static=True)

    # A direct solve is tried above the first εR, and is all that is tried above the second.
    flat_below: ClassVar[float] = 1.5
    useless_above: ClassVar[float] = 12.0
    # Whether the columns are dependent by construction, wherever the nodes are.
    on_quadric: ClassVar[bool] = False
    # Whether a dependence that rounding cannot tell from exact may hide a power of s.
    inexact: ClassVar[bool] = False
    # Whether its functions of a point also take many points in NumPy.
    runs_in_numpy: ClassVar[bool] = False

    @classmethod
    @abc.abstractmethod
    def of(cls, kernel: Kernel, radius: Scalar, centers: Nodes, degree: int, added: int) -> Self:
        """The expansion for centres in a frame of this radius."""

    @property
    def in_range(self) -> Flag:
        return self.s < self.useless_above**2

    def with_s(self, s: Scalar) -> Self:
        return eqx.tree_at(lambda expansion: expansion.s, self, s)

    @property
    def degrees(self) -> Int[np.ndarray, " terms"]:
        """k_α, ascending. By default there are as many of each degree as monomials."""
        return taylor_exponents(self.dim, self.degree).sum(axis=1)

    @abc.abstractmethod
    def log_scales(self) -> Float[Array | np.ndarray, " terms+1"]:
        """log d̂_α, and last that of the tail."""

    @abc.abstractmethod
    def columns(self, y: Point) -> TermValues:
        """c_α(y)."""

    @abc.abstractmethod
    def features(self, x: Point, centers: Nodes, added: int) -> Float[Array, " features"]:
        """g_α(x), the tail for each centre, and the remainders of the added polynomials."""

    def parts(self, x: Point, centers: Nodes, added: int) -> tuple[Array, ...]:
        """`features` in pieces."""
        return (self.features(x, centers, added),)

    @abc.abstractmethod
    def laplacian_power(self, k: int, x: Point, centers: Nodes, added: int) -> Array:
        """Δ^k of the features."""

    def polynomials(self, added: int) -> Float[np.ndarray, "terms q"]:
        """f̂, where polynomial β up to degree `added` is Σ_α f̂_αβ s^((k_α-k_β)/2) g_α + remainder.

        The remainder is its feature times s to the first power that the sum leaves out.
        """
        raise NotImplementedError(f"{type(self).__name__} takes no added polynomials.")

    def polynomial_remainders(self, y: Point, added: int) -> Float[Array, " q"]:
        """The remainders' features, scaled as `columns`."""
        raise NotImplementedError(f"{type(self).__name__} takes no added polynomials.")

    def conversion(self) -> tuple[Int[np.ndarray, "k terms"], Float[np.ndarray, "k terms"]] | None:
        """(source, factor), if `features` holds other functions than g_α.

        Σ_α a_α g_α then has the coefficient Σ_k factor[k, j] a[source[k, j]] on function j.
        """
        return None

    def log_weights(self) -> Float[Array, " terms+1"]:
        """log √d_α, and last that of the tail. At s = 0 degrees are strictly ordered."""
        log_s = (xp := module_of(self.s)).log(xp.maximum(self.s, 1e-300))
        return (self.log_scales() + np.r_[self.degrees, self.degree + 1] * log_s) / 2


class ExpansionFeatures(Features):
    """The explicit terms g_α, the tail at each centre, and remainders of added polynomials."""

    expansion: Expansion
    centers: Nodes
    added: int = eqx.field(static=True)

    @property
    def translates(self) -> slice:
        terms = len(self.expansion.degrees)
        return slice(terms, terms + len(self.centers))

    @property
    def run_in_numpy(self) -> bool:
        return self.expansion.runs_in_numpy

    def values(self, x: Point) -> Float[Array, " features"]:
        return self.expansion.features(x, self.centers, self.added)

    def parts(self, x: Point) -> tuple[Array, ...]:
        return self.expansion.parts(x, self.centers, self.added)

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        return self.expansion.laplacian_power(k, x, self.centers, self.added)

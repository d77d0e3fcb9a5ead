"""The features of divergence-free and curl-free fields, each of shape (dim, features).

For a function t of u = |x − y|², with d = x − y,

    −∇∇ᵀ t = −2 t′ I − 4 t″ d dᵀ,    (∇∇ᵀ − Δ) t = ∇∇ᵀ t − (2 dim t′ + 4 u t″) I.

The polynomial part of the kernel is a form in the fields of the polar terms p. Those are ∇p, turned
by 90° for a divergence-free field in 2-D. In 3-D such a field has two families:

    poloidal: ∇ × (∇p × x) / √(μ (μ + 1)),    toroidal: ∇p × x / √(μ (μ + 1)).

The toroidal terms have the couplings of −Δφ, and all others those of φ itself.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...expansions.harmonics import Index
from ...kernels.fields import Constraint
from ...operators.base import Derivative
from ...operators.cartesian import Laplacian, along
from ...runtime.arrays import Nodes, Point, dot
from .base import Features
from .polar_terms import PolarTerms
from .split import SplitFeatures
from .translates import Translates


class FieldTerms(NamedTuple):
    """The fields that the kernel's polynomial of degree `top` in q holds."""

    dim: int
    top: int
    constraint: Constraint

    @property
    def has_two_families(self) -> bool:
        return self.dim == 3 and self.constraint == "divergence-free"

    def _potentials(self, top: int) -> PolarTerms:
        """Without the terms whose field vanishes."""
        terms = PolarTerms.of(self.dim, top)
        kept = terms.mu > 0 if self.has_two_families else terms.degrees > 0
        return PolarTerms(*(index[kept] for index in terms))

    @property
    def degrees(self) -> Index:
        """Each term's power of εR, which is one more than its degree as a polynomial."""
        if self.top < 1:
            return np.zeros(0, int)
        first = self._potentials(self.top).degrees
        if not self.has_two_families:
            return first
        return np.r_[first, self._potentials(self.top - 1).degrees + 1]

    def __call__(self, x: Point) -> Float[Array, "dim terms"]:
        if self.top < 1:
            return jnp.zeros((self.dim, 0))
        p = self._potentials(self.top)
        gradients = jax.jacfwd(p)(x).T
        if self.constraint == "curl-free":
            return gradients
        if self.dim == 2:
            return jnp.stack([gradients[1], -gradients[0]])
        # ∇ × (∇p × x) = (k + 1) ∇p − x Δp for p of degree k, and Δp is a term of a lower i.
        laplacians = 2 * p.i * (2 * p.i + 2 * p.mu + 1) * p._replace(i=np.maximum(p.i - 1, 0))(x)
        poloidal = (p.degrees + 1)[None] * gradients - x[:, None] * laplacians[None]
        lower = p.mu + p.i < self.top
        toroidal = jnp.cross(gradients[:, lower], x[:, None], axis=0)
        mu = np.r_[p.mu, p.mu[lower]]
        return jnp.hstack([poloidal, toroidal]) / np.sqrt(mu * (mu + 1.0))[None]


class FieldFeatures(Features):
    """For each axis and centre a column of the matrix kernel, and then polynomial fields.

    `scalar` has the kernel itself, and then the polynomials are the added ones. Or it has the
    kernel's tails. Its own polynomials are not used.
    """

    scalar: Translates | SplitFeatures
    constraint: Constraint = eqx.field(static=True)

    cancel: ClassVar[bool] = True

    @property
    def centers(self) -> Nodes:
        return self.scalar.centers

    @property
    def added(self) -> int:
        return self.scalar.added

    @property
    def translates(self) -> slice:
        return slice(self.centers.size)

    @property
    def terms(self) -> FieldTerms:
        top = self.scalar.top if isinstance(self.scalar, SplitFeatures) else self.added + 1
        return FieldTerms(self.centers.shape[1], top, self.constraint)

    def polynomials(self, x: Point) -> Float[Array, "dim terms"]:
        terms = self.terms
        if isinstance(self.scalar, SplitFeatures):
            return terms(x)
        return terms(x)[:, terms.degrees <= terms.top]

    def values(self, x: Point) -> Float[Array, "dim features"]:
        scalar, dim, offsets = self.scalar, len(x), (x[None] - self.centers).T
        r2, polynomials = dot(offsets.T, offsets.T), self.polynomials(x)
        if isinstance(scalar, SplitFeatures):
            remote = scalar.is_remote(x) & (self.added < 0)
            radial, polynomials = lambda u: scalar.tails(u, remote), polynomials * ~remote[None]
        else:
            radial = lambda u: scalar.kernel.scaled(u, scalar.radius)  # noqa: E731
        ones = jnp.ones_like(r2)
        first, second = jax.jvp(along(ones, radial), (r2,), (ones,))
        diagonal, outer = -2 * first, -4 * second
        if self.constraint == "divergence-free":
            diagonal, outer = (dim - 1) * diagonal + r2 * outer, -outer
        columns = np.eye(dim)[:, :, None] * diagonal[None, None]
        columns += offsets[:, None] * (offsets * outer[None])[None]
        return jnp.hstack([columns.reshape(dim, -1), polynomials])

    def laplacian_power(self, k: int, x: Point) -> Float[Array, "dim features"]:
        return Laplacian(k)(self.values)(x)

    def __call__(self, derivative: Derivative, x: Point) -> Array:
        return derivative(self.values)(x)

"""The Gaussian on a lower set of a tensor grid, where its basis is a product of 1-D ones.

Along an axis with lines y_0, y_1, …, the Gaussians at the first i + 1 lines span the same space as
exp(−s x²) times the divided differences g_0 to g_i of exp(2 s x y) in y. Scaled to lead with x^i,

    g_i(x) = x^i Σ_m h_m(y_0, …, y_i) (2 s x)^m i! / (i + m)!,

where h_m is the sum of all monomials of degree m. These spaces are nested, so that the Gaussians at
a lower set span the products g_i g_j over its nodes (i, j). No dependence has to be found.
"""

import dataclasses
import itertools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...expansions.series.powers import power
from ...geometry.lower_sets import MOST_LINES, GridLines
from ...operators.base import derivatives_in
from ...operators.cartesian import Laplacian
from ...operators.second_order import SecondOrder
from ...runtime.arrays import (
    AnyArray,
    Flag,
    Flags,
    Point,
    Points,
    Scalar,
    detached,
    dot,
    prevent_fusion,
)
from ..features.base import Features
from ..paths import Path, SaddlePath
from ..plan import Plan
from ..problem import Problem
from ..report import Report
from ..rows import Batch
from ..scales import Scales
from ..systems.basis import Basis
from ..systems.factorised import FactorisedBasis
from ..tasks import Result, Task, WeightsTask

# So many terms of the series are exact to rounding, with two derivatives, up to this |2 s x y|.
_TERMS, _LARGEST_EXPONENT = 32, 3.2
# That exponent is reached at the nodes by this εR.
_LARGEST_EPS_RADIUS = 1.25
# So many stencils tell what kind of nodes a batch has.
_SAMPLE = 24


class GridProducts(Features):
    """Each axis has its own unit, in which the nodes reach ±1."""

    series: Float[Array, "dim terms lines"]
    numbers: Int[AnyArray, "dim n"]
    units: Point
    s: Scalar

    def values(self, x: Point) -> Float[Array, " features"]:
        lines = self.series.shape[2]
        powers = prevent_fusion(power((x / self.units)[:, None], np.arange(_TERMS), _TERMS))
        factors = powers[:, :lines] * jnp.einsum("dm,dmi->di", powers, self.series)
        product = jnp.exp(-self.s * dot(x, x))
        for axis, numbers in zip(factors, self.numbers, strict=True):
            product *= axis.at[numbers].get(mode="clip", wrap_negative_indices=False)
        return product

    def laplacian_power(self, k: int, x: Point) -> Float[Array, " features"]:
        return Laplacian(k)(self.values)(x)


def _series(steps: Float[Array, "dim lines"]) -> Float[Array, "dim terms lines"]:
    """The coefficients of g_i / x^i, for `steps` = 2 s y."""
    i = np.arange(steps.shape[1])

    # h_m(y_0, …, y_i) = Σ_(j≤i) y_j h_(m−1)(y_0, …, y_j)
    def raised(h: Array, _: None) -> tuple[Array, Array]:
        return (steps * h) @ np.tri(len(i)).T, h

    factorials = np.cumprod(np.r_[[np.ones(len(i))], i + np.arange(1, _TERMS)[:, None]], axis=0)
    return lax.scan(raised, jnp.ones_like(steps), length=_TERMS)[1].swapaxes(0, 1) / factorials


def product_basis(problem: Problem, points: Points) -> tuple[Basis, Flag]:
    """The basis, and whether it is that of these nodes as far out as the points.

    It has no derivative in the nodes, which would leave the grid.
    """
    frame, x, grid = problem.frame, problem.centers(), GridLines.of(problem.nodes)
    s, widths = (problem.kernel.eps * frame.radius) ** 2, abs(x).max(axis=0)
    exponent = 2 * detached(s) * (widths * jnp.maximum(abs(frame(points)), widths)).max()
    valid = (exponent <= _LARGEST_EXPONENT) & grid.is_lower_set()
    s, units = jnp.where(valid, s, 0), jnp.where(widths > 0, widths, 1)
    on_line = grid.numbers[..., None] == np.arange(min(len(x), MOST_LINES))
    lines = jnp.sum(jnp.where(on_line & grid.leads[..., None], x.T[..., None], 0), axis=1)
    features = GridProducts(_series(2 * s * units[:, None] * lines), grid.numbers, units, s)
    return Basis(frame, features, None, None, jnp.zeros((0, len(x)))), valid


@dataclasses.dataclass(frozen=True)
class ProductPath(Path):
    """Products of 1-D bases, for the weights on a tensor grid whose nodes stay where they are."""

    def system(self, problem: Problem) -> FactorisedBasis:
        return FactorisedBasis.of(product_basis(problem, problem.nodes)[0], problem)

    def wanted(self, best: Report, scales: Scales) -> Flags:
        return scales.eps_radius < _LARGEST_EPS_RADIUS

    def improves(self, found: Report, best: Report, scales: Scales) -> Flags:
        return found.error < best.error

    def solve(self, problem: Problem, task: Task) -> tuple[Result, Report]:
        assert isinstance(task, WeightsTask)
        basis, valid = product_basis(problem, task.points)
        result, error = task(FactorisedBasis.of(basis, problem))
        return result, Report.of(jnp.where(valid, error, jnp.inf), gain=np.inf)


def with_product_path(plan: Plan, batch: Batch) -> Plan:
    """The plan with that path first, if it suits most of a sample of concrete stencils."""
    ops = () if isinstance(batch.shared.ops, SecondOrder) else batch.shared.ops
    plain = plan.added < 0 and any(isinstance(path, SaddlePath) for path in plan.paths)
    if (
        not plain
        or batch.nodes.shape[1] not in (2, 3)
        or any(d.order > 2 for d in derivatives_in(ops))
    ):
        return plan
    sample = np.random.default_rng(0).integers(batch.shape[0], size=_SAMPLE)
    misses = (x for x in batch.geometry(sample).nodes if not GridLines.of(x).is_lower_set())
    if next(itertools.islice(misses, _SAMPLE // 4, None), None) is not None:
        return plan
    return Plan((ProductPath(-1), *plan.paths))

"""Linear boundary-value problems by RBF-FD."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..arrays import ArrayLike, Input
from ..checks.inputs import as_array, as_points
from ..geometry.neighbors import Stencils, checked_size, search
from ..geometry.nodeset import NodeSet
from ..kernels.base import Kernel
from ..operators.base import Operator, as_operators
from ..operators.cartesian import Laplacian, Partial
from ..solver.methods import Method
from ..stencils.discretize import discretize
from ..stencils.sparse import SparseOperator
from .conditions import assign, ghosts, may_be_nonzero
from .elimination import solve_unknown, solve_with_mean
from .terms import Condition, Datum, Diffusion, Equation, values_at

if TYPE_CHECKING:
    import lineax


def kernel_for_rows(kernel: Kernel, count: int, rows: np.ndarray) -> Kernel:
    """An `eps` with one value per node, restricted to the nodes that have a stencil."""
    per_node = isinstance(kernel, Kernel) and np.shape(kernel.eps) == (count,)
    return kernel.with_eps(kernel.eps[rows]) if per_node else kernel


def _terms(equation: Input, dim: int) -> list[tuple[Input, Operator] | Diffusion]:
    terms = []
    for term in equation if isinstance(equation, list) else [equation]:
        term = (1.0, term) if isinstance(term, Operator) else term
        if isinstance(term, tuple) and len(term) == 2 and isinstance(term[1], Operator):
            as_operators(term[1], dim)
        elif not isinstance(term, Diffusion):
            raise TypeError(
                f"`equation` holds {term!r}. Pass a list of operators, (coefficient, operator) "
                "pairs and rj.Diffusion(a) terms."
            )
        terms.append(term)
    if not terms:
        raise ValueError("`equation` is empty. Pass at least one term, such as rj.Laplacian().")
    return terms


def _moved(name: str, value: Input, default: np.ndarray) -> Input:
    array = default if value is None else as_points(name, value, default.shape[1])
    if array.shape != default.shape:
        raise ValueError(f"`{name}` has shape {array.shape}, but must be {default.shape}.")
    return array


def solve_bvp(
    node_set: NodeSet,
    equation: Equation,
    f: Datum,
    conditions: Condition | dict[str, Condition],
    kernel: Kernel,
    *,
    size: int | None = None,
    degree: int | None = None,
    method: Method = None,
    solver: "lineax.AbstractLinearSolver | None" = None,
    mean: ArrayLike | None = None,
    positions: ArrayLike | None = None,
    normals: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """Solve `equation` u = f with one condition on each boundary part. Returns u at all nodes.

    Args:
        equation: a list of terms to add, or one term: an operator, a pair (coefficient, operator),
            or `rj.Diffusion(a)`. Its order is at most 2.
        f: like every coefficient a number, an array over all nodes, or a function of points.
        conditions: `rj.Dirichlet`, `rj.Neumann` or `rj.Robin` by part name, or one for all parts.
        kernel: its `eps` is a scalar or has one value per node.
        size: nodes per stencil. The default is 7, 25 and 45 in 1-D, 2-D and 3-D.
        solver: a lineax iterative solver, which stays on the device. None is a sparse LU.
        mean: the mean of u over the nodes, which a pure Neumann problem needs.
        positions: (n, dim) nodes that replace those of `node_set`, to take gradients in them. The
            stencils stay those of `node_set`.
        normals: the same for its normals.

    Differentiable in `eps`, all coefficients and data, `positions` and `normals`.
    """
    if not isinstance(node_set, NodeSet):
        raise TypeError("`node_set` must come from rj.generate_nodes, rj.read_nodes or rj.NodeSet.")
    nodes, (count, dim) = node_set.nodes, node_set.nodes.shape
    size = checked_size(min([7, 25, 45][dim - 1], count) if size is None else size, count)
    x, terms = _moved("positions", positions, nodes), _terms(equation, dim)
    boundary = assign(conditions, node_set, x)
    owners, offsets = ghosts(node_set, boundary.flux)
    active = np.flatnonzero(~boundary.dirichlet)
    if len(active) == 0:
        return boundary.g

    def stencils(sources: np.ndarray, moved: Input) -> Stencils:
        found = search(sources, size, nodes[active], node_set.precision)
        return found if positions is None else found.with_nodes(moved, at=x[active])

    has_diffusion = any(isinstance(term, Diffusion) for term in terms)
    gradient = [Partial(*row) for row in np.eye(dim, dtype=int).tolist()]
    ops = [Laplacian() if isinstance(term, Diffusion) else term[1] for term in terms]
    if max(d.order for op in ops for _, d in op.terms()) > 2:
        raise ValueError("`equation` has order above 2, which is too high. Split it.")
    ops = tuple(ops + (gradient if has_diffusion or boundary.flux.any() else []))
    kernel = kernel_for_rows(kernel, count, active)
    extended = stencils(np.r_[nodes, nodes[owners] + offsets], jnp.r_[x, x[owners] + offsets])
    matrices = discretize(ops, extended, kernel, degree=degree, method=method)
    slopes = inner_slopes = matrices[len(terms) :]
    if has_diffusion and len(owners):  # The coefficient is not known at the ghosts.
        inner_slopes = discretize(ops, stencils(nodes, x), kernel, degree=degree, method=method)[
            -dim:
        ]

    # The equation holds inside and at nodes with a ghost. Rows run over `active`.
    holds = (~node_set.on_boundary | np.isin(np.arange(count), owners))[active]

    def where_it_holds(name: str, data: Input) -> Array:
        return jnp.zeros(len(active)).at[holds].set(values_at(name, data, x, active[holds]))

    weights, anchored = jnp.zeros((len(active), size)), boundary.anchored
    for term, matrix in zip(terms, matrices, strict=False):
        if isinstance(term, Diffusion):
            a = values_at("a", term.a, x, np.arange(count))
            weights += a[active, None] * matrix.weights
            for slope, inner in zip(slopes, inner_slopes, strict=True):
                weights += (inner @ a)[:, None] * slope.weights
        else:
            weights += where_it_holds("coefficient", term[0])[:, None] * matrix.weights
            if any(d.order == 0 and may_be_nonzero(c) for c, d in term[1].terms()):
                anchored |= may_be_nonzero(values_at("coefficient", term[0], x, active[holds]))
    source = rhs = where_it_holds("f", f)
    indices, ghost_rows = extended.indices, np.searchsorted(active, owners)

    if boundary.flux.any():
        outward = _moved("normals", normals, node_set.normals)[active] * boundary.b[active, None]
        flux = sum(outward[:, [axis]] * slope.weights for axis, slope in enumerate(slopes))
        flux = jnp.asarray(flux).at[:, 0].add(boundary.a[active])
        weights = jnp.r_[jnp.where(holds[:, None], weights, flux), flux[ghost_rows]]
        rhs = jnp.r_[jnp.where(holds, source, boundary.g[active]), boundary.g[owners]]
        indices = jnp.r_[indices, indices[ghost_rows]]
    rows, padding = SparseOperator(weights, indices, count + len(owners)), (0, len(owners))

    if anchored == (mean is not None):
        raise ValueError(
            "`mean` is for pure Neumann problems, and this one is unique without it. Leave it out."
            if anchored
            else "This is a pure Neumann problem, so u is fixed only up to a constant. "
            "Pass `mean`, or make one part Dirichlet."
        )
    if anchored:
        u = jnp.pad(jnp.where(boundary.dirichlet, boundary.g, 0), padding)
        return solve_unknown(rows, rhs, np.pad(boundary.dirichlet, padding), u, solver)[:count]
    stiffness = abs(weights[: len(active)][holds]).max() / abs(slopes[0].weights).max() ** 2
    scale = abs(source).max() + stiffness * abs(boundary.g).max() / np.ptp(nodes, axis=0).max()
    mean = as_array("mean", mean)
    return solve_with_mean(rows, rhs, np.pad(holds, padding), count, mean, scale, solver)[:count]

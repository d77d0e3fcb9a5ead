"""The fits on single patches, which are solved as stencils with several points each."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from ..geometry.cover import Cover
from ..geometry.neighbors import Stencils
from ..kernels.base import Kernel
from ..kernels.fields import Constraint
from ..operators.components import components
from ..operators.partials import Orders, partial_of
from ..rbfqr.methods import Method
from ..rbfqr.problem import Problem
from ..rbfqr.report import FIT_LIMIT
from ..runtime.arrays import EPSILON, AnyArray, Nodes, Scalar, detached, namespace, on_host
from ..stencils.discretize import row_weights
from .noise import noise_of, ranges, tolerated
from .smoothing import LEFT_OUT, best_smoothing, not_too_flat, root_mean_square

# Each solve also predicts so many nodes that the patch does not have, which measures the noise.
HELD_OUT = 2
# Cross-validation leaves out each of so many nodes in the middle of a patch.
_LEFT_OUT_OF_EACH = 8


class AtPoints(NamedTuple):
    """Derivatives of local fits at their points, and the relative error that rounding leaves."""

    derivatives: Inexact[Array, "pairs orders k"]
    error: Float[Array, " pairs"]
    # The effect of the data's own noise, in units of what is tolerated.
    noise: Float[Array, " pairs"]


class _Weights(NamedTuple):
    """Local fits' weights, the data that they take, and the weights' estimated relative error."""

    weights: Float[AnyArray, "fits orders components points data"]
    data: Inexact[AnyArray, "fits data k"]
    error: Float[AnyArray, " fits"]


class LocalFits(NamedTuple):
    """Fields of a `PatchInterpolant`, with the concrete arrays in NumPy."""

    nodes: Nodes
    values: Inexact[Array, "n ..."]
    kernel: Kernel
    degree: int
    method: Method
    needed_degree: int | None
    precision: float
    throw: bool
    smoothing: Float[Array, " n"] | None
    constraint: Constraint | None

    @property
    def components(self) -> int:
        return self.nodes.shape[1] if self.constraint else 1

    @property
    def ranges(self) -> Float[AnyArray, " k"]:
        return ranges(on_host(detached(self.values)).reshape(len(self.nodes) * self.components, -1))

    def _at_nodes(
        self, rows: Int[AnyArray, "fits size"]
    ) -> Inexact[Array, "fits components size k"]:
        values = self.values.reshape(len(self.nodes), self.components, -1)
        return namespace(values, rows).take(values, rows, axis=0).swapaxes(1, 2)

    def _weights(
        self, indices: Int[AnyArray, "fits size"], points: AnyArray, orders: list[Orders]
    ) -> _Weights:
        """For rows of nodes, each with a row of points."""
        ops, count, data = tuple(map(partial_of, orders)), self.components, self._at_nodes(indices)
        if self.constraint:
            ops = tuple(each for op in ops for each in components(op, count))
            indices = namespace(indices).tile(indices, (1, count))
        stencils = Stencils(self.nodes, points[:, 0], indices, self.needed_degree, self.precision)  # pyright: ignore
        options: dict[str, Any] = {"smoothing": self.smoothing, "constraint": self.constraint}
        options |= {"limit": np.inf, "throw": self.throw, "estimates": (estimates := [])}
        weights = on_host(
            row_weights(
                ops, stencils, self.kernel, self.degree, self.method, points=points, **options
            )
        )
        return _Weights(
            weights.reshape(len(points), len(orders), count, *weights.shape[2:]),
            data.reshape(len(points), -1, data.shape[-1]),
            on_host(estimates[0]),
        )

    def at(self, cover: Cover, patch: Any, points: AnyArray, orders: list[Orders]) -> AtPoints:
        """For some patches, each with a row of points."""
        nodes, count = on_host(detached(self.nodes)), points.shape[1]
        held = cover.outsiders(patch, nodes, HELD_OUT)
        xp = namespace(nodes, points, held)
        points = xp.concatenate([points, xp.take(nodes, held, axis=0)], axis=1)
        indices = namespace(cover, patch).take(cover.indices, patch, axis=0)
        weights, data, error = self._weights(indices, points, orders)
        found = weights[..., :count, :] @ data[:, None, None]
        found = namespace(found).moveaxis(found, 3, 1).reshape(-1, len(orders), self.values[0].size)

        weights, data, others = on_host(detached((weights[:, 0], data, self._at_nodes(held))))
        noise = noise_of(weights[:, :, count:], data, others, self.ranges)[:, None]
        weights = weights[:, :, :count]
        gains = ((weights**2).sum(axis=-1) ** 0.5).max(axis=1)
        # The weights' own error all but vanishes on smooth data, and so acts on the noise alone.
        rounding = EPSILON * abs(weights).sum(axis=-1).max(axis=1) + error[:, None] * gains * noise
        return AtPoints(found, rounding.ravel(), (gains * noise / tolerated(noise)).ravel())

    def best_smoothing(self, cover: Any) -> tuple[Kernel, Scalar]:
        """The kernel and the λ for all patches, by cross-validation in some of them.

        The residual at a node that is left out is (f − w·f) / (1 − w), with its own weight w.
        """
        nodes = np.asarray(self.nodes)
        some = nodes[np.linspace(0, len(nodes) - 1, LEFT_OUT // _LEFT_OUT_OF_EACH, dtype=int)]
        indices = cover.indices[np.unique(cover.patch_at(some))]
        radii, size = np.ptp(nodes[indices], axis=1).max(axis=1) / 2, indices.shape[1]
        kernel = not_too_flat(self.kernel, np.median(radii))
        values, fixed = on_host(detached((self.values, kernel)))
        left, axes = np.arange(min(_LEFT_OUT_OF_EACH, size)), np.arange(self.components)[:, None]

        def score(smoothing: Scalar) -> Scalar:
            fits = self._replace(
                values=values, kernel=fixed, throw=False, smoothing=smoothing * np.ones(len(nodes))
            )
            at = nodes[indices[:, left]]
            weights, data, error = fits._weights(indices, at, [(0,) * nodes.shape[1]])
            weights, own = weights[:, 0], size * axes + left
            with np.errstate(all="ignore"):
                residuals = data[:, own] - weights @ data[:, None]
                residuals = residuals / (1 - weights[:, axes, left, own])[..., None]
                found = root_mean_square(residuals, self.ranges)
            return namespace(found, error).where(error.max() < FIT_LIMIT, found, np.inf)

        typical: Any = nodes[np.tile(indices[np.argsort(radii)[len(radii) // 2]], self.components)]
        problem = Problem(typical, fixed, 0 * typical[0], constraint=self.constraint)
        return kernel, best_smoothing(score, problem, values)

"""The nodes and the kernel of one stencil or one fit."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..geometry.decimals import decimal_rounding
from ..kernels.anisotropy import stretched_points
from ..kernels.base import Kernel
from ..kernels.fields import Constraint
from ..operators.base import Operator
from ..operators.partials import stretched
from ..runtime.arrays import (
    EPSILON,
    Flag,
    Nodes,
    Point,
    Points,
    Scalar,
    detached,
    namespace,
    on_host,
    squared_distances,
)
from ..runtime.pickles import Storable
from .features.base import Frame, TurnedFrame

# Coordinates that were shifted or rotated before we see them carry this much of their extent.
HIDDEN_ROUNDING = 2e-14


class Problem(Storable):
    """A kernel centred at the nodes.

    `rounding` is the absolute error that each coordinate may carry. If `data` is given, functions
    are fitted to those points by least squares. `smoothing` is added to the matrix's diagonal.
    """

    nodes: Nodes
    kernel: Kernel
    rounding: Point
    data: Points | None = None
    smoothing: Float[Array, " n"] | None = None
    sphere: bool = eqx.field(static=True, default=False)
    # The number of nodes, at the end, at which the Laplacian is given in place of the value.
    hermite: int = eqx.field(static=True, default=0)
    # Whether the nodes come 1 + dim times: for the values, and for R times each first derivative.
    slopes: bool = eqx.field(static=True, default=False)
    # If ε differs with direction: the matrix, or its diagonal, that made these nodes of the user's.
    stretch: Float[Array, " dim *dim"] | None = None
    # For a vector field, whose nodes come dim times: once for each component.
    constraint: Constraint | None = eqx.field(static=True, default=None)

    def placed(self, points: Points) -> Points:
        """The user's points, in the coordinates of the nodes."""
        return points if self.stretch is None else stretched_points(points, on_host(self.stretch))

    def operator(self, op: Operator) -> Operator:
        """The user's operator, in the coordinates of the nodes."""
        return op if self.stretch is None else stretched(op, self.stretch)

    @property
    def distinct_nodes(self) -> Nodes:
        n, dim = self.nodes.shape
        copies = 1 + dim if self.slopes else dim if self.constraint else 1
        return self.nodes[: n // copies] if copies > 1 else self.nodes

    @property
    def spent(self) -> int:
        """The orders of the kernel's derivatives that its basis functions have already taken."""
        return 2 if self.constraint else int(self.slopes)

    @property
    def frame(self) -> Frame:
        return Frame(jnp.zeros(3), jnp.ones(()), True) if self.sphere else Frame.around(self.nodes)

    @property
    def sites(self) -> Points:
        """Where functions are given."""
        return self.nodes if self.data is None else self.data

    def centers(self) -> Nodes:
        """The nodes in the frame, with a column that marks the Hermite nodes if there are any."""
        x, n = self.frame(self.nodes), len(self.nodes)
        return jnp.c_[x, jnp.arange(n) >= n - self.hermite] if self.hermite else x

    def has_pair_within(self, gap: Scalar | float) -> Flag:
        """Whether two nodes are this close, as a share of R."""
        x = detached((self.distinct_nodes - self.nodes[0]) / self.frame.radius)
        return (squared_distances(x, x) <= gap**2).sum() > len(x)

    @property
    def decimal_rounding(self) -> Point:
        """The error in each coordinate if the nodes are a lattice from a text file, and else 0."""
        return decimal_rounding(*detached((self.nodes, self.rounding)))

    def local_rounding(self) -> Point:
        if self.sphere:  # Nodes are projected, so the sphere itself is exact.
            return jnp.full(3, 4 * EPSILON)
        frame = self.frame
        given = namespace(self).maximum(frame.errors(self.rounding), EPSILON)
        return given + HIDDEN_ROUNDING * abs(frame(self.nodes)).max(axis=0)


class FramedProblem(Problem):
    """Keeps what XLA would otherwise compute again in every branch of a program."""

    kept: Frame | None = None
    decimals: Point | None = None

    @staticmethod
    def of(problem: Problem, decimals: bool = False) -> "FramedProblem":
        if isinstance(problem, FramedProblem):
            return problem
        fields = {field.name: getattr(problem, field.name) for field in dataclasses.fields(Problem)}
        return FramedProblem(
            **fields, kept=problem.frame, decimals=problem.decimal_rounding if decimals else None
        )

    def turned(self) -> "FramedProblem":
        return dataclasses.replace(self, kept=TurnedFrame.of(self.frame, self.nodes))

    @property
    def frame(self) -> Frame:
        assert self.kept is not None
        return self.kept

    @property
    def decimal_rounding(self) -> Point:
        return super().decimal_rounding if self.decimals is None else self.decimals

"""An assembled boundary-value problem, which solves for new data with the same factors."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ..arrays import AnyArray, ArrayLike, Input, Nodes, as_jax, is_traced, namespace, on_host
from ..checks.inputs import as_array, as_integer
from ..execution.devices import is_eager, numpy_or_jit
from ..execution.placement import following_inputs
from ..linalg.sparse_lu import keep_factors, to_csr
from .conditions import Values, require_parts
from .eigenpairs import Eigenpairs, nearest_eigenpairs
from .elimination import Elimination
from .neumann import Floating
from .stability import SpuriousMode
from .terms import Condition, Datum, values_at


class Data(eqx.Module):
    """Where the data go. They are joined: f at `sources`, g at the nodes of each part, and a 0.

    `rows` and `known` give the places in that of the right-hand sides and the given values.
    """

    positions: Nodes
    sources: Int[AnyArray, " sources"]
    names: tuple[str, ...] = eqx.field(static=True)
    nodes: tuple[Int[AnyArray, " nodes"], ...]
    g: tuple[Values, ...]
    rows: Int[AnyArray, " rows"]
    known: Int[AnyArray, " known"]

    def values(self, f: Datum, g: Input) -> list[Values]:
        x, sources, nodes = on_host((self.positions, self.sources, self.nodes))
        by_part = g if isinstance(g, dict) else dict.fromkeys(() if g is None else self.names, g)
        require_parts("g", by_part, self.names)
        if any(isinstance(datum, Condition) for datum in by_part.values()):
            raise TypeError(
                "`g` holds a condition. Pass its data alone: the kinds stay as assembled."
            )
        return [values_at("f", f, x, sources)] + [
            values_at("g", by_part[name], x, rows) if name in by_part else old
            for name, rows, old in zip(self.names, nodes, self.g, strict=True)
        ]

    @numpy_or_jit
    def placed(self, values: list[Values]) -> tuple[AnyArray, AnyArray, AnyArray]:
        """The right-hand side and the known values, as columns, and all of g."""
        joined = namespace(self, values).concatenate([*values, np.zeros(1)])
        return joined[self.rows, None], joined[self.known, None], joined[len(self.sources) :]


class System(eqx.Module):
    """A discretised boundary-value problem with its factors, from `rj.assemble`. A pytree."""

    _data: Data
    _elimination: Elimination
    _floating: Floating | None
    _spurious: SpuriousMode | None

    def __repr__(self) -> str:
        matrix = self._elimination.matrix
        return f"System({np.shape(matrix.weights)[0]} equations, {matrix.columns} unknowns)"

    def _in_jax(self) -> "System":
        if not is_eager(self):
            return self
        return jax.tree.map(lambda x: as_jax(x) if eqx.is_array(x) else x, self)

    def _keeping_factors(self) -> "System":
        matrix = self._elimination.matrix
        if is_eager(self) and matrix.solver is None:
            keep_factors(matrix.weights, matrix.indices, matrix.columns)
        return self

    def _solve(self, rhs: AnyArray, known: AnyArray, mean: Any, data: tuple | None) -> AnyArray:
        """At the nodes and the ghosts."""
        u = self._elimination.solve(rhs, known)
        if self._floating is None:
            return u[:, 0]
        residual = self._elimination.residual(rhs, u)[:, 0]
        mean = self._floating.mean if mean is None else mean
        return self._floating.complete(u[:, 0], residual, mean, data)

    def _with_ghosts(self, f: Datum, g: Input = None, mean: Input = None) -> AnyArray:
        if mean is not None and self._floating is None:
            raise ValueError("`mean` is for pure Neumann problems, and this is none. Leave it out.")
        values = self._data.values(f, g)
        rhs, known, boundary = self._data.placed(values)
        mean = None if mean is None else as_array("mean", mean)
        u = self._solve(rhs, known, mean, (values[0], boundary))
        if self._spurious is not None:
            self._spurious.warn_if_in(u)
        return u

    @following_inputs
    def solve(
        self,
        f: Datum,
        g: Datum | dict[str, Datum] | None = None,
        *,
        mean: ArrayLike | None = None,
    ) -> Float[Array, " n"]:
        """The solution at all nodes for the source `f`.

        Args:
            f: a number, an array over all nodes, or a function of points.
            g: new boundary data in the same form, for all parts or by part name. Other parts keep
                the data of their conditions.
            mean: a new mean, for a pure Neumann problem.
        """
        return as_jax(self._with_ghosts(f, g, mean)[: len(self._data.positions)])

    def eigenpairs(self, count: int = 6, *, shift: float = 0.0) -> Eigenpairs:
        """The `count` solutions of `equation` u = λ u with λ nearest to `shift`, for g = 0.

        They are real if all λ are real to three digits, and otherwise complex. Runs on the host,
        without oversampling, and needs concrete values.
        """
        if is_traced(self, shift):
            raise TypeError(
                "The system is traced, but `eigenpairs` needs values. Call it outside jit."
            )
        data, rows = on_host((self._data, self._elimination))
        # The node that a pure Neumann problem pins is an unknown here.
        free = (rows.places < rows.matrix.columns) | (self._floating is not None)
        size, nodes = free.sum(), len(data.positions)
        matrix = to_csr(rows.weights[:size], rows.indices[:size], len(free))[:, free]
        mass = rows.scales[:size] * (data.rows[:size] < len(data.sources))
        count = as_integer("count", count, 1, int(np.count_nonzero(mass)) - 2)
        values, modes = nearest_eigenpairs(matrix, mass, count, float(as_array("shift", shift)))
        vectors = np.zeros((len(free), count), modes.dtype)
        vectors[free] = modes
        peaks = vectors[abs(vectors[:nodes]).argmax(axis=0), np.arange(count)]
        return Eigenpairs(values, vectors[:nodes] / peaks)

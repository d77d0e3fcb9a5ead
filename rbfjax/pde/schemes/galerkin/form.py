"""The weak form inside a chunk of cells: Σ_points w [v source + ∇v·flux] = Σ_points w v f.

Axes: c cells, q points inside, i and j fields, a and b jets, u and v columns.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray, summed, updated
from .space import CellFunctions
from .upwinding import Transport

Jacobians = Inexact[AnyArray, "c points i a j b"]
Blocks = Inexact[AnyArray, "c i v j u"]


class Kind(NamedTuple):
    """What is static in a form. The first fields, as many as `vector`, are a solid's or a flow's.

    `conormal` says for each field whether it diffuses by a tensor. A form that `damps` stabilises
    its convection by a penalty on the rough parts, and any other by upwinding.
    """

    loaded: int
    convects: bool
    vector: int
    conormal: tuple[bool, ...]
    damps: bool
    has_rough_part: bool

    @property
    def upwinds(self) -> bool:
        return self.convects and not self.damps


class Form:
    """`jacobians` are the derivatives of the source and the flux in the jet, at each point."""

    def __init__(self, kind: Kind, functions: CellFunctions, jacobians: Jacobians):
        self.kind, self.functions, self.xp = kind, functions, functions.xp
        self.inner, self.dim = functions.rule.inner, functions.places.points.shape[-1]
        self.inside, self.fields = jacobians[:, : self.inner], jacobians.shape[2]
        self.jets, self.measure = functions.jets(), functions.measure[..., None, None]
        self.transports = [
            Transport.of(lambda a, b, i=i: jacobians[:, :, i, a, i, b], self.dim)
            for i in range(kind.loaded * kind.convects)
        ]

    def _upwinding(self) -> Float[AnyArray, "c q i u"]:
        """τ b·∇v, which the test functions gain."""
        inverse = self.functions.frames.inverse[:, : self.inner]
        along = self.xp.stack([self.xp.stack(x.streamline(inverse), 2) for x in self.transports], 2)
        return self.xp.matmul(along, self.jets[:, : self.inner, 1 : 1 + self.dim])

    def tests(self) -> Float[AnyArray, "c q i u"]:
        """What f is integrated against, with the measure. Without convection fields share it."""
        values = self.jets[:, : self.inner, :1]
        return self.measure * (values + self._upwinding() if self.kind.upwinds else values)

    def _balances(self, jets: Any) -> Inexact[AnyArray, "c q a i j u"]:
        """The source and the flux of equation i, for each function u of field j."""
        ordered = self.inside.swapaxes(2, 3).reshape(*self.inside.shape[:2], -1, jets.shape[2])
        return self.xp.matmul(ordered, jets).reshape(*jets.shape[:3], self.fields, self.fields, -1)

    def volume(self, jets: Any) -> Blocks:
        """Σ w jet(v)·Jacobian·jet(u), for these jets inside."""
        m, (cells, _, _, columns) = self.fields, jets.shape
        balances = self._balances(jets).reshape(cells, -1, m * m * columns)
        found = self.xp.matmul((self.measure * jets).reshape(cells, -1, columns).mT, balances)
        return found.reshape(cells, columns, m, m, columns).swapaxes(1, 2)

    def _stabilisation(self) -> Blocks:
        """Σ w τ b·∇v (source − div flux)."""
        xp, loaded, dim = self.xp, self.kind.loaded, self.dim
        balances = self._balances(self.jets[:, : self.inner])[:, :, :, :loaded]
        points = balances.shape[:2]
        slopes = self.functions.fitted_gradient(balances[:, :, 1 : 1 + dim].reshape(*points, -1))
        divergence = xp.trace(slopes.reshape(*points, dim, dim, -1), axis1=2, axis2=3)
        residual = (balances[:, :, 0].reshape(*points, -1) - divergence).reshape(
            *points, loaded, -1
        )
        tests = (self.measure * self._upwinding()).transpose(0, 2, 3, 1)
        found = xp.matmul(tests, residual.swapaxes(1, 2)).reshape(*tests.shape[:3], self.fields, -1)
        return xp.pad(found, [(0, 0), (0, self.fields - loaded)] + [(0, 0)] * 3)

    def in_rows(self, matrix: Blocks, pattern: Any) -> dict:
        """The cells' blocks, stabilised, and their masses, summed in the rows of the chunk's nodes.

        The `pattern` has a last row for the site that fills up.
        """
        xp, chunk, fields = self.xp, self.functions.chunk, range(self.fields)
        count = len(chunk.nodes)
        local = updated(np.full(len(pattern), count - 1), chunk.nodes, np.arange(count))
        places = count * local[chunk.columns][..., None] + local[chunk.columns][:, None]
        wanted = count * np.arange(count)[:, None] + local[pattern[chunk.nodes]]

        def rows(blocks: list) -> tuple:
            return chunk.nodes, xp.stack([summed(x, places, count**2)[wanted] for x in blocks], 1)

        matrix = matrix + self._stabilisation() if self.kind.upwinds else matrix
        mass = xp.matmul(self.tests().transpose(2, 0, 3, 1), self.jets[:, : self.inner, 0])
        blocks = [matrix[:, i, :, j] for i in fields for j in fields]
        return {"matrix": rows(blocks), "mass": rows(list(mass))}

    def matrices(self, pattern: Any) -> dict:
        return self.in_rows(self.volume(self.jets), pattern)

    def energy_inside(self, jets: Inexact[AnyArray, "c q a i"], f: Any) -> AnyArray:
        """Σ w (½ jet·Jacobian·jet − f u). Point by point, it loses no digits to cancellation."""
        flat = jets.mT.reshape(*jets.shape[:2], -1, 1)
        jacobians = self.inside.reshape(*self.inside.shape[:2], flat.shape[2], -1)
        density = (flat * self.xp.matmul(jacobians, flat)).sum(axis=(2, 3)) / 2
        work = (jets[:, :, 0, : self.kind.loaded] * f).sum(axis=2)
        return (self.functions.measure * (density - work)).sum()

    def energy(self, u: Inexact[AnyArray, "c u j"], data: AnyArray, f: Any) -> Any:
        return self.energy_inside(self.xp.matmul(self.jets, u[:, None]), f)

"""The weak form on cells at a boundary or an interface, where it gains − ∮ v flux·n.

On a facet with a Dirichlet condition, or on an interface, the weak gradient takes the value not
from its own cell, but from the datum or from a mean of both sides. The difference is the gap. Test
functions do the same with a datum of 0. That is Nitsche's method with no penalty to choose: the
matrix of a symmetric problem stays a sum of squares.

Axes: those of `form.py`, and f for the points on the facets.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray
from .boundary import Facets
from .faces import Faces
from .form import Form, Jacobians, Kind
from .space import CellFunctions


class RimForm(Form):
    """`mixing` is the other side's share in the value on each face, or None without interfaces.

    `given` are the derivatives of the given flux in the jet, if they are not those of linear terms.
    """

    def __init__(
        self,
        kind: Kind,
        functions: CellFunctions,
        jacobians: Jacobians,
        facets: Facets,
        mixing: Any,
        given: Any,
    ):
        super().__init__(kind, functions, jacobians)
        self.values = functions.values[:, self.inner :]
        self.faces = Faces(
            kind, functions.rule, functions.frames, facets, functions.chunk.outer, self.transports
        )
        self.mixing = None if mixing is None else self.faces.per_point(mixing)
        self.of_jets, self.of_data = self.faces.given_flux(jacobians)
        self.of_jets = self.of_jets if given is None else given

    def _gaps(self, projector: Any) -> Float[AnyArray, "c i f ju+jf"]:
        """As weights on the fields' columns, and then on their data."""
        xp, (cells, points, _) = self.xp, self.values.shape
        by_field = projector.swapaxes(1, 2)[..., None]
        of_columns = -by_field * self.values[:, None, :, None]
        if self.mixing is not None:
            jumps = self.mixing[..., None] * (self.functions.beyond() - self.values)
            of_columns += np.eye(self.fields)[:, None, :, None] * jumps[:, None, :, None]
        parts = of_columns, by_field * np.eye(points)[:, None]
        return xp.concatenate([x.reshape(cells, self.fields, points, -1) for x in parts], axis=3)

    def _given_rows(self) -> Inexact[AnyArray, "c i f ju+jf"]:
        """The given values as weights, like the gaps."""
        xp, m, (cells, points, _) = self.xp, self.fields, self.values.shape
        of_jets = self.of_jets.reshape(cells, points, m * m, -1)
        of_columns = xp.matmul(of_jets, self.jets[:, self.inner :])
        parts = of_columns, self.of_data[..., None] * np.eye(points)[:, None, None]
        return xp.concatenate([x.reshape(cells, points, m, -1) for x in parts], 3).swapaxes(1, 2)

    def _rows(self) -> tuple[Inexact[AnyArray, "c iv ju+jf"], Inexact[AnyArray, "c i f ju+jf"]]:
        """The residuals of the test functions, and flux·n dS at the points."""
        xp, m, (cells, points, columns) = self.xp, self.fields, self.values.shape
        faces = self.faces
        gaps, given = self._gaps(faces.projector), self._given_rows()
        flat_gaps = gaps.reshape(cells, m * points, -1)
        # The gaps are further trial and test functions, which the columns and the data combine.
        whole = self.volume(xp.concatenate([self.jets[:, : self.inner], self.functions.lifts()], 3))
        direct = whole[..., :columns].reshape(cells, -1, m * columns)
        lifted = xp.matmul(whole[..., columns:].reshape(cells, -1, m * points), flat_gaps)
        rows = lifted + xp.pad(direct, ((0, 0), (0, 0), (0, m * points)))
        of_columns, of_gaps = xp.split(rows.reshape(cells, m, columns + points, -1), [columns], 2)

        flux = given + xp.matmul(faces.projector, of_gaps.swapaxes(1, 2)).swapaxes(1, 2)
        if self.mixing is not None:
            flux = flux + self.mixing[:, None, :, None] * of_gaps
        if faces.outflow is not None:
            given = given + faces.outflow.mT[..., None] * gaps
            flux = flux + faces.outflow.mT[..., None] * self._gaps(faces.fixed)
        tested = (of_columns - xp.matmul(self.values.mT[:, None], given)).reshape(
            cells, m * columns, -1
        )
        through_gaps = xp.matmul(flat_gaps[..., : m * columns].mT, of_gaps.reshape(flat_gaps.shape))
        return tested + through_gaps, flux

    def matrices(self, pattern: Any) -> dict:
        """Also, for each facet of the boundary, the "loads" from its data and its "fluxes"."""
        xp, m, (cells, _, columns), faces = self.xp, self.fields, self.values.shape, self.dim + 1
        rows, flux = self._rows()
        matrix = rows[..., : m * columns].reshape(cells, m, columns, m, columns)
        loads = -rows[..., m * columns :].reshape(cells, m * columns * m, faces, -1).swapaxes(1, 2)
        fluxes = flux.reshape(cells, m, faces, -1, flux.shape[3]).sum(axis=3).swapaxes(1, 2)
        none = len(self.faces.facets.natural) - 1
        outer = xp.where(self.functions.chunk.signs[:, None] == 0, none, self.faces.outer).ravel()
        return self.in_rows(matrix, pattern) | {
            "loads": (outer, loads.reshape(len(outer), m, columns, m, -1)),
            "fluxes": (outer, fluxes.reshape(len(outer), m, -1)),
        }

    def energy(self, u: Inexact[AnyArray, "c u j"], data: AnyArray, f: Any) -> Any:
        xp, g = self.xp, self.faces.at_points(data)
        inside, outside = xp.split(xp.matmul(self.jets, u[:, None]), [self.inner], axis=1)
        values = xp.concatenate([x.mT.reshape(len(u), -1) for x in (u, g)], axis=1)
        gaps = (self._gaps(self.faces.projector) * values[:, None, None]).sum(axis=3).mT
        flux = (self.of_jets * outside.mT[:, :, None]).sum(axis=(3, 4)) / 2
        work = ((flux + (self.of_data * g[:, :, None]).sum(axis=3)) * outside[:, :, 0]).sum()
        return (
            self.energy_inside(inside + xp.matmul(self.functions.lifts(), gaps[:, None]), f) - work
        )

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
from .boundary import Facets, unit
from .form import Form, Jacobians, Kind
from .space import CellFunctions

# From about this cell Péclet number on, an outflow's layer has died away at the first node inside.
_THIN_LAYER = 1.5


class RimForm(Form):
    """`mixing` is the other side's share in the value on each face, or None without interfaces."""

    def __init__(
        self,
        kind: Kind,
        functions: CellFunctions,
        jacobians: Jacobians,
        facets: Facets,
        mixing: Any,
    ):
        super().__init__(kind, functions, jacobians)
        self.facets, self.outer = facets, functions.chunk.outer
        self.on_facets = jacobians if jacobians.shape[1] == 1 else jacobians[:, self.inner :]
        self.values = functions.values[:, self.inner :]
        self.areas = functions.frames.areas(functions.rule)
        self.mixing = None if mixing is None else self._per_point(mixing)
        self.fixed = self._at_points(facets.fixed)
        self.outflow, self.released = self._outflow() if kind.convects else (None, np.zeros(1))
        self.projector = self.fixed * (1 - self.released[..., None])

    def _at_points(self, by_facet: Any) -> AnyArray:
        """From an array over the boundary's facets and their points to (c, f, ...)."""
        own = by_facet[self.outer]
        return own.reshape(len(own), -1, *own.shape[3:])

    def _per_point(self, by_face: Any) -> AnyArray:
        return self.xp.repeat(by_face, len(self.functions.rule.facet.weights), axis=1)

    def _outflow(self) -> tuple[Float[AnyArray, "c f i"], Float[AnyArray, "c f i"]]:
        """Where a field leaves through a Dirichlet facet: b·n dS, and how far g is released.

        Convection takes the datum only where it enters. Diffusion lets go of it once the layer is
        thinner than the cell, since the functions could only oscillate about such a layer.
        """
        xp, (sign, b, kappa), rule = self.xp, self.transport(self.on_facets), self.functions.rule
        outward = rule.areas / np.tile(rule.facet.weights, self.dim + 1)[:, None]
        # The normal over the cell's height
        n = (self.functions.frames.inverse[:, self.inner :] * outward[:, None]).sum(axis=3)
        speed = xp.maximum((b * n[:, :, None]).sum(axis=3), 0)
        diffusion = (kappa * (n[..., None] * n[:, :, None])[:, :, None]).sum(axis=(3, 4))
        share = speed / (speed + 2 * _THIN_LAYER * diffusion + 1e-200)
        released = share**4 / (share**4 + (1 - share) ** 4) * (not self.kind.continuum)
        outflow = sign * xp.maximum((b * self.areas[:, :, None]).sum(axis=3), 0)
        fixed = xp.diagonal(self.fixed, axis1=2, axis2=3) > 0
        hidden = (0, 0), (0, 0), (0, self.fields - self.kind.loaded)
        return xp.pad(outflow, hidden) * fixed, xp.pad(released, hidden) * fixed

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

    def _directions(
        self, flux: Any, across: Any, normals: AnyArray
    ) -> Float[AnyArray, "c f j dim"]:
        """The directions along which each field's flux condition takes the derivative."""
        xp, found = self.xp, []
        for j, conormal in enumerate(self.kind.conormal):
            if self.facets.direction is not None:
                found.append(self._at_points(self.facets.direction))
            elif conormal:
                own = across[:, :, j, j, None]
                found.append(flux[:, :, j, j, 1:] / xp.where(own == 0, 1, own))
            else:
                found.append(normals)
        return xp.stack(found, axis=2)

    def _given_flux(self) -> tuple[Inexact[AnyArray, "c f i j b"], Inexact[AnyArray, "c f i j"]]:
        """flux·n dS where the gaps do not make it, as factors of the jets and of the data.

        For a flux condition it is the flux of a gradient whose part along the normal is changed to
        obey the condition. All else cancels, unless the flux is oblique or couples the fields.
        """
        xp, normals = self.xp, unit(self.areas)
        natural = self._per_point(self.facets.natural[self.outer])
        if self.kind.continuum:
            sizes = (self.areas * normals).sum(axis=2) * self.facets.factor
            of_data = (sizes[..., None] * natural)[..., None] * np.eye(self.fields)
            return xp.zeros((*of_data.shape, self.jets.shape[2])), of_data
        flux = (self.on_facets[:, :, :, 1:] * self.areas[:, :, None, :, None, None]).sum(axis=3)
        across = (flux[..., 1:] * normals[:, :, None, None]).sum(axis=4)
        directions = self._directions(flux, across, normals)
        cosines = (directions * normals[:, :, None]).sum(axis=3)
        both = natural[..., None] * natural[:, :, None]
        of_data = both * across / xp.where(cosines == 0, 1, cosines)[:, :, None]
        absorption = self._at_points(self.facets.absorption)[..., None]
        condition = xp.concatenate([absorption, directions], axis=3)[:, :, None]
        own = (natural + self.released)[..., None, None] * flux
        return own - of_data[..., None] * condition, of_data

    def _given_rows(self) -> Inexact[AnyArray, "c i f ju+jf"]:
        """The given values as weights, like the gaps."""
        xp, m, (cells, points, _) = self.xp, self.fields, self.values.shape
        of_jets, of_data = self._given_flux()
        of_columns = xp.matmul(
            of_jets.reshape(cells, points, m * m, -1), self.jets[:, self.inner :]
        )
        parts = of_columns, of_data[..., None] * np.eye(points)[:, None, None]
        return xp.concatenate([x.reshape(cells, points, m, -1) for x in parts], 3).swapaxes(1, 2)

    def _rows(self) -> tuple[Inexact[AnyArray, "c iv ju+jf"], Inexact[AnyArray, "c i f ju+jf"]]:
        """The residuals of the test functions, and flux·n dS at the points."""
        xp, m, (cells, points, columns) = self.xp, self.fields, self.values.shape
        gaps, given = self._gaps(self.projector), self._given_rows()
        flat_gaps = gaps.reshape(cells, m * points, -1)
        # The gaps are further trial and test functions, which the columns and the data combine.
        whole = self.volume(xp.concatenate([self.jets[:, : self.inner], self.functions.lifts()], 3))
        direct = whole[..., :columns].reshape(cells, -1, m * columns)
        lifted = xp.matmul(whole[..., columns:].reshape(cells, -1, m * points), flat_gaps)
        rows = lifted + xp.pad(direct, ((0, 0), (0, 0), (0, m * points)))
        of_columns, of_gaps = xp.split(rows.reshape(cells, m, columns + points, -1), [columns], 2)

        flux = given + xp.matmul(self.projector, of_gaps.swapaxes(1, 2)).swapaxes(1, 2)
        if self.mixing is not None:
            flux = flux + self.mixing[:, None, :, None] * of_gaps
        if self.outflow is not None:
            given = given + self.outflow.mT[..., None] * gaps
            flux = flux + self.outflow.mT[..., None] * self._gaps(self.fixed)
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
        none = len(self.facets.natural) - 1
        outer = xp.where(self.functions.chunk.signs[:, None] == 0, none, self.outer).ravel()
        return self.in_rows(matrix, pattern) | {
            "loads": (outer, loads.reshape(len(outer), m, columns, m, -1)),
            "fluxes": (outer, fluxes.reshape(len(outer), m, -1)),
        }

    def energy(self, u: Inexact[AnyArray, "c u j"], data: AnyArray, f: Any) -> Any:
        xp, g = self.xp, self._at_points(data)
        inside, outside = xp.split(xp.matmul(self.jets, u[:, None]), [self.inner], axis=1)
        values = xp.concatenate([x.mT.reshape(len(u), -1) for x in (u, g)], axis=1)
        gaps = (self._gaps(self.projector) * values[:, None, None]).sum(axis=3).mT
        of_jets, of_data = self._given_flux()
        flux = (of_jets * outside.mT[:, :, None]).sum(axis=(3, 4)) / 2
        work = ((flux + (of_data * g[:, :, None]).sum(axis=3)) * outside[:, :, 0]).sum()
        return (
            self.energy_inside(inside + xp.matmul(self.functions.lifts(), gaps[:, None]), f) - work
        )

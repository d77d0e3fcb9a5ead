"""The conditions at the points on the faces of some cells at the rim.

Axes: those of `form.py`, and f for the points on the faces.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from ....runtime.arrays import AnyArray, namespace
from .boundary import Facets, unit
from .cell_map import Frames
from .form import Jacobians, Kind
from .rule import CellRule
from .upwinding import Transport, inner

# From about this cell Péclet number on, an outflow's layer has died away at the first node inside.
_THIN_LAYER = 1.5


class Faces:
    """Along the range of the `projector` u is replaced by the datum. It is that of the `fixed`
    fields, but for the share of an outflow that is `released`."""

    def __init__(
        self,
        kind: Kind,
        rule: CellRule,
        frames: Frames,
        facets: Facets,
        outer: Any,
        transports: list[Transport],
    ):
        self.kind, self.rule, self.frames, self.facets, self.outer = (
            kind,
            rule,
            frames,
            facets,
            outer,
        )
        self.xp, self.inner, self.dim = namespace(frames, facets), rule.inner, outer.shape[1] - 1
        self.areas, self.fields = frames.areas(rule), len(kind.conormal)
        self.normals, self.fixed = unit(self.areas), self.at_points(facets.fixed)
        self.natural = self.per_point(facets.natural[outer])
        self.outflow, self.released = None, np.zeros(1)
        if kind.convects:
            found = (self._outflow(own.at(slice(self.inner, None))) for own in transports)
            hidden = (0, 0), (0, 0), (0, self.fields - kind.loaded)
            outflow, released = (
                self.xp.pad(self.xp.stack(x, 2), hidden) for x in zip(*found, strict=True)
            )
            fixed = self.xp.diagonal(self.fixed, axis1=2, axis2=3) > 0
            self.outflow = outflow * fixed
            self.released = released * fixed * (np.arange(self.fields) >= kind.vector)
        self.projector = self.fixed * (1 - self.released[..., None])

    def at_points(self, by_facet: Any) -> AnyArray:
        """From an array over the boundary's facets and their points to (c, f, ...)."""
        own = by_facet[self.outer]
        return own.reshape(len(own), -1, *own.shape[3:])

    def per_point(self, by_face: Any) -> AnyArray:
        return self.xp.repeat(by_face, len(self.rule.facet.weights), axis=1)

    def _outflow(self, transport: Transport) -> tuple[Float[AnyArray, "c f"], ...]:
        """On a Dirichlet facet: the factor of the gap in the convective flux, and how far g is
        released.

        Convection takes the datum only where it enters, whereas a term b·∇u would take it all round
        through its gradient. Diffusion lets go of it once the layer is thinner than the cell, since
        the functions could only oscillate about such a layer.
        """
        xp, rule = self.xp, self.rule
        outward = rule.areas / np.tile(rule.facet.weights, self.dim + 1)[:, None]
        # The normal over the cell's height
        n = (self.frames.inverse[:, self.inner :] * outward[:, None]).sum(axis=3)
        n, area = (list(xp.moveaxis(x, 2, 0)) for x in (n, self.areas))
        speed = xp.maximum(inner(transport.b, n), 0)
        share = speed / (speed + 2 * _THIN_LAYER * transport.diffusion(n) + 1e-100)
        outflow = inner(transport.in_source, area) - xp.minimum(inner(transport.b, area), 0)
        return transport.sign * outflow, share**4 / (share**4 + (1 - share) ** 4)

    def _directions(self, flux: Any, across: Any) -> Float[AnyArray, "c f j dim"]:
        """The directions along which each field's flux condition takes the derivative."""
        xp, found = self.xp, []
        for j, conormal in enumerate(self.kind.conormal):
            if self.facets.direction is not None:
                found.append(self.at_points(self.facets.direction))
            elif conormal:
                own = across[:, :, j, j, None]
                found.append(flux[:, :, j, j, 1 : 1 + self.dim] / xp.where(own == 0, 1, own))
            else:
                found.append(self.normals)
        return xp.stack(found, axis=2)

    def _of_derivatives(self, jacobians: Jacobians) -> tuple[Any, Any]:
        """For a flux condition it is the flux of a gradient whose part along the normal is changed
        to obey the condition. All else cancels, unless the flux is oblique or couples fields."""
        xp, natural, axes = self.xp, self.natural, slice(1, 1 + self.dim)
        flux = (jacobians[:, :, :, axes] * self.areas[:, :, None, :, None, None]).sum(axis=3)
        across = (flux[..., axes] * self.normals[:, :, None, None]).sum(axis=4)
        directions = self._directions(flux, across)
        cosines = (directions * self.normals[:, :, None]).sum(axis=3)
        both = natural[..., None] * natural[:, :, None]
        of_data = both * across / xp.where(cosines == 0, 1, cosines)[:, :, None]
        absorption = self.at_points(self.facets.absorption)[..., None]
        condition = xp.concatenate([absorption, directions], axis=3)[:, :, None]
        condition = xp.pad(condition, [(0, 0)] * 4 + [(0, flux.shape[4] - axes.stop)])
        own = (natural + self.released)[..., None, None] * flux
        return own - of_data[..., None] * condition, of_data

    def _of_outlets(self, jacobians: Jacobians, outlet: AnyArray) -> tuple[Any, Any]:
        """Where μ ∂u/∂n − p n = μ g, a flow has σ n = μ (g + ∇uᵀ n − n div u).

        The last term vanishes, but cancels the derivatives along n, which keeps the form coercive.
        """
        xp, dim, others = self.xp, self.dim, self.fields - self.dim
        mu = jacobians[:, :, 0, dim, 0, dim] / (2 if dim == 1 else 1)
        mu = mu[..., None] * self.per_point(outlet[self.outer])
        turned = self.areas[:, :, None, :, None] * np.eye(dim)[:, None]
        widths = [(0, 0)] * 2 + [(0, others)] * 2 + [(1, jacobians.shape[5] - 1 - dim)]
        sizes = (self.areas * self.normals).sum(axis=2)[..., None]
        of_jets = mu[..., None, None] * xp.pad(turned - turned.swapaxes(2, 3), widths)
        return of_jets, (mu * sizes)[..., None] * np.eye(self.fields)

    def given_flux(
        self, jacobians: Jacobians
    ) -> tuple[Inexact[AnyArray, "c f i j b"], Inexact[AnyArray, "c f i j"]]:
        """flux·n dS of linear terms where the gaps do not make it, as factors of the jets and of
        the data."""
        jacobians = jacobians if jacobians.shape[1] == 1 else jacobians[:, self.inner :]
        tractions = self.per_point((self.facets.traction * self.facets.factors)[self.outer])
        sizes = (self.areas * self.normals).sum(axis=2)[..., None]
        of_data = (sizes * tractions)[..., None] * np.eye(self.fields)
        parts = [(self.xp.zeros((*of_data.shape, jacobians.shape[5])), of_data)]
        parts += [self._of_derivatives(jacobians)] if self.kind.vector < self.kind.loaded else []
        if self.facets.outlet is not None:
            parts.append(self._of_outlets(jacobians, self.facets.outlet))
        return tuple(map(sum, zip(*parts, strict=True)))  # pyright: ignore

"""Warnings for a discretisation that is unstable, which its answer to noise gives away."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from ....expansions.monomials import taylor_exponents
from ....geometry.unisolvence import generic_degree
from ....linalg.sparse_systems import enforce
from ....runtime.alarms import warned
from ....runtime.arrays import AnyArray, Nodes, detached, namespace
from ....runtime.programs import numpy_or_jit
from ...solvers.elimination import Elimination

# A stable scheme answers residuals of size 1 with a function whose rough part is of size 1 too, or
# small beside the whole. These are the limits on both, and on the whole.
_ROUGH, _ROUGH_SHARE, _SINGULAR = 30.0, 0.02, 1e12
# The share of a solution that a spurious mode may have.
_SPURIOUS = 0.02
# Implicit steps that let a growing mode stand out, those that measure it, and the growth allowed.
_SETTLING, _MEASURED, _GROWTH = 6, 4, 1.05
_REMEDY = (
    "Leave `size` out, so that the stencils are chosen for stability, or pass oversample=3, or "
    "space the nodes more evenly."
)


def noise_response(rows: Elimination) -> Float[AnyArray, "unknowns 1"]:
    """The solution for residuals of size 1, after a warning if that is huge."""
    matrix = detached(rows.matrix)
    z = enforce(
        *matrix.attempt(np.random.default_rng(0).uniform(-1, 1, (len(matrix.weights), 1))),
        matrix.throw,
    )
    return warned(
        z,
        abs(z).max(),
        _SINGULAR,
        lambda factor: (
            f"The problem is singular or nearly so: it amplifies errors by {factor:.0e}. Check "
            "that the conditions fix u on every piece of the domain."
        ),
        matrix.throw,
    )


class SpuriousMode(eqx.Module):
    """Σ weights u[indices] is the amplitude in u of the mode that the scheme amplifies most.

    The weights are the part of that mode, on the stencil at its peak, that no polynomial of low
    degree fits. They are 0 if the scheme is stable.
    """

    weights: Float[AnyArray, " size"]
    indices: Int[AnyArray, " size"]

    @staticmethod
    @numpy_or_jit
    def of(rows: Elimination, z: AnyArray, nodes: Nodes) -> "SpuriousMode":
        xp, (size, dim) = namespace(rows, z), (rows.indices.shape[1], nodes.shape[1])
        z = xp.pad(z[:, 0], (0, len(nodes) - len(z)))[rows.places]
        indices = rows.indices[abs(z[rows.indices[:, 0]]).argmax()]
        x, peak = nodes[indices] - nodes[indices].mean(axis=0), abs(z).max()
        exponents = taylor_exponents(dim, int(np.clip(generic_degree(dim, size) - 2, 1, 4)))
        fitted = ((x / (abs(x).max() + 1e-300))[:, None] ** exponents).prod(axis=2)
        gram = fitted.T @ fitted + 1e-12 * np.eye(len(exponents))
        rough = z[indices] - fitted @ xp.linalg.solve(gram, fitted.T @ z[indices])
        unstable = abs(rough).max() > xp.maximum(_ROUGH, _ROUGH_SHARE * peak)
        return SpuriousMode(unstable * peak * rough / (rough @ rough + 1e-300), indices)

    @numpy_or_jit
    def _share(self, u: AnyArray) -> AnyArray:
        return abs(self.weights @ u[self.indices]) / (abs(u).max() + 1e-300)

    def checked(self, u: AnyArray, throw: bool) -> AnyArray:
        return warned(
            u,
            self._share(detached(u)),
            _SPURIOUS,
            lambda share: (
                f"The discretisation is unstable: a spurious mode makes up about "
                f"{min(share, 1):.0%} of the solution. {_REMEDY}"
            ),
            throw,
        )


def checked_for_growth(rows: Elimination, response: AnyArray, reaction: Any) -> AnyArray:
    """For an equation like an implicit step of diffusion, whose coefficient of u is `reaction`."""
    (matrix, mass), sizes = detached((rows.matrix, rows.scales * reaction)), []
    z = response
    for _ in range(_SETTLING + _MEASURED):
        z = matrix.attempt(mass[:, None] * z)[0]
        sizes.append(abs(z).max())
        z = z / (sizes[-1] + 1e-300)
    return warned(
        response,
        namespace(sizes).stack(sizes[_SETTLING:]).min(),
        _GROWTH,
        lambda factor: (
            f"The discretisation has a growing mode: as a time step, it multiplies that mode by "
            f"{factor:.3g}. {_REMEDY}"
        ),
        matrix.throw,
    )

"""The stress at the nodes, from the interpolant and the material of each site."""

from typing import Any

import numpy as np
from jaxtyping import Array

from ....domains.nodeset import NodeSet, as_node_set
from ....kernels.base import Kernel
from ....runtime.alarms import warn_above
from ....runtime.arrays import (
    AnyArray,
    Input,
    as_jax,
    detached,
    is_traced,
    namespace,
    on_host,
    updated,
)
from ....runtime.inputs import as_array, as_moved
from ....runtime.programs import numpy_or_jit
from ...terms.continuum import NEARLY_INCOMPRESSIBLE, Continuum
from ...terms.equation import constant
from ...terms.physics import Stress, stress_of
from ...terms.problem import LocalBasis
from .extrapolation import fitted
from .interpolants import Interpolants
from .layout import SiteLayout, layout_of, request_for
from .materials import materials_of, simplices_of
from .sampling import CellSampler
from .space import Space

# The share of a stress that may be noise from λ div u.
_NOISY = 0.01


@numpy_or_jit
def stress_at_sites(
    interpolants: Interpolants, indices: AnyArray, material: Stress, by_site: Any
) -> AnyArray:
    """For the (fields, sites) values, of which one beyond the dimension is a pressure."""
    xp, dim = namespace(interpolants, material, by_site), interpolants.centers.shape[1]
    gradient = xp.einsum("sdk,isk->sid", interpolants.gradients(), by_site[:dim, indices])
    lam, mu = (x.reshape(-1, 1, 1) for x in (material.lam, material.mu))
    return stress_of(gradient, by_site[dim:].sum(axis=0)[:, None, None], lam, mu)


def stress_at_nodes(
    node_set: NodeSet, space: Space, material: Stress, by_site: Any, region: str | None
) -> AnyArray:
    """A node on an interface has the stress of one side: that of `region`, if it lies there."""
    layout, sites = space.layout, np.arange(len(node_set.nodes))
    if region is not None:
        if region not in node_set.regions:
            raise ValueError(
                f"`region` is {region!r}, but the regions are {list(node_set.regions)}."
            )
        inside = layout.sites[layout.simplices.in_region(node_set, region)]
        sites[layout.nodes[inside]] = inside
    return stress_at_sites(on_host(space.interpolants), layout.indices, material, by_site)[sites]


def stress_of_solution(
    continuum: Continuum,
    node_set: Input,
    u: Input,
    kernel: Kernel,
    size: Input,
    degree: Input,
    positions: Input,
    region: str | None,
) -> Array:
    """Without the system. A solid's pressure then comes from div u, and so do that one's errors."""
    x, basis = (
        as_moved("positions", positions, as_node_set(node_set).nodes),
        LocalBasis(kernel, degree),
    )
    (count, dim), values = x.shape, as_array("u", u, complex_ok=True)
    if values.shape != (count, continuum.components(dim)):
        raise ValueError(f"`u` has shape {values.shape}. Pass the solution on this `node_set`.")
    simplices = simplices_of(node_set, ())
    materials = materials_of(node_set, simplices, x, continuum.materials().items())
    layout = layout_of(simplices, materials, request_for(node_set, basis, size))
    sample = CellSampler.at_sites(
        node_set, layout, np.zeros(count, bool), x, np.arange(layout.count)
    )
    material = continuum.at_points(constant(1.0), sample.material, dim, False)
    space, by_site = Space.of(layout, x, basis), values[layout.nodes].T
    if values.shape[1] > dim and layout.count > count:
        by_site = updated(by_site, dim, _pressure_by_side(layout, values[:, dim]))
    stress = stress_at_nodes(node_set, space, material, by_site, region)
    if values.shape[1] == dim:
        _warn_if_noisy(layout, detached(material), detached(stress))
    return as_jax(stress)


def _pressure_by_side(layout: SiteLayout, pressure: AnyArray) -> AnyArray:
    """A solution shows one side's pressure on an interface, so each side extrapolates its own."""
    sites = np.flatnonzero(shared := np.bincount(layout.nodes)[layout.nodes] > 1)
    nodes, weights = fitted(layout, ~shared, sites[sites >= len(pressure)])
    others = (weights[:, 0] * pressure[nodes]).sum(axis=1)
    return namespace(pressure).concatenate([pressure, others])


def _warn_if_noisy(layout: SiteLayout, material: Stress, stress: Any) -> None:
    xp, ratios = namespace(material, stress), abs(material.lam / material.mu).ravel()
    stiff = ratios > 2 * NEARLY_INCOMPRESSIBLE / (1 - 2 * NEARLY_INCOMPRESSIBLE)
    if not is_traced(stiff) and not stiff.any():
        return
    pressure = xp.trace(stress, axis1=1, axis2=2)[layout.nodes] / stress.shape[1]
    inside = (np.bincount(layout.nodes) == 1)[layout.nodes][layout.indices].all(axis=1)
    rough = (layout.roughness * pressure[layout.indices]).sum(axis=1) * (stiff & inside)
    warn_above(
        xp.linalg.norm(rough) / (xp.linalg.norm(stress) + 1e-300),
        _NOISY,
        lambda share: (
            f"The solid is nearly incompressible, and noise makes up {share:.0%} of this stress. "
            "Call the `stress` of the system from rj.assemble, which knows the pressure."
        ),
    )

"""The pieces of a domain within which the coefficients are smooth."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ....domains.cells.region import Region
from ....domains.nodeset import NodeSet
from ....domains.shells import components
from ....runtime.alarms import warn
from ....runtime.arrays import AnyArray, detached, is_traced
from ....runtime.threads import Places
from ...terms.data import Datum
from ...terms.jumps import jumps_between
from .simplices import Simplices


def simplices_of(domain: NodeSet, periodic: tuple[tuple[str, str], ...]) -> Simplices:
    """They are kept for as long as the node set lives."""
    region = Region.of(domain)
    if periodic not in region.simplices:
        region.simplices[periodic] = Simplices(domain, region, periodic)
    return region.simplices[periodic]


def _warn_if_inside(name: str, function: Callable, corners: np.ndarray) -> None:
    """For the corners of the cells beside a jump."""
    centers = np.repeat(corners.mean(axis=1), corners.shape[1], axis=0)
    near_corners = 0.1 * centers + 0.9 * corners.reshape(centers.shape)
    if (inside := jumps_between(name, function, centers, near_corners)).any():
        warn(
            f"`{name}` jumps inside cells, as near {centers[inside][0].round(6).tolist()}, so the "
            "error is of the order of the spacing. Use a mesh whose cells follow the jump."
        )


def materials_of(
    node_set: NodeSet, simplices: Simplices, x: AnyArray, data: Iterable[tuple[str, Datum]]
) -> Places:
    """A number for each cell. It changes where a function jumps, or a dict changes its value."""
    pairs, known = simplices.neighbours, detached(x)
    corners = (node_set.nodes if is_traced(known) else np.asarray(known))[simplices.corners]
    apart = np.zeros(len(pairs), bool)
    for name, datum in data:
        if isinstance(datum, Mapping):
            apart |= np.diff(simplices.owners(node_set, name, datum)[pairs])[:, 0] != 0
        elif callable(datum):
            jumps = jumps_between(name, datum, *corners.mean(axis=1)[pairs.T])
            _warn_if_inside(name, datum, corners[np.unique(pairs[jumps])])
            apart |= jumps
    return components(len(corners), pairs[~apart])

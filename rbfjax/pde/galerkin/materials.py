"""The pieces of a domain within which the coefficients are smooth."""

from collections.abc import Iterable, Mapping

import numpy as np

from ...arrays import Input, detached, is_traced
from ...execution.threads import Places
from ...geometry.nodeset import NodeSet
from ...geometry.shells import components
from ...integrals.region import Region
from ..data import Datum
from ..jumps import jumps_between
from .simplices import Simplices


def simplices_of(domain: NodeSet, periodic: tuple[tuple[str, str], ...]) -> Simplices:
    """They are kept for as long as the node set lives."""
    region = Region.of(domain)
    if periodic not in region.simplices:
        region.simplices[periodic] = Simplices(domain, region, periodic)
    return region.simplices[periodic]


def materials_of(
    node_set: NodeSet, simplices: Simplices, x: Input, data: Iterable[tuple[str, Datum]]
) -> Places:
    """A number for each cell. It changes where a function jumps, or a dict changes its value."""
    pairs, known = simplices.neighbours, detached(x)
    centers = (node_set.nodes if is_traced(known) else np.asarray(known))[simplices.corners].mean(
        axis=1
    )
    apart = np.zeros(len(pairs), bool)
    for name, datum in data:
        if isinstance(datum, Mapping):
            apart |= np.diff(simplices.owners(node_set, name, datum)[pairs])[:, 0] != 0
        elif callable(datum):
            apart |= jumps_between(name, datum, *centers[pairs.T])
    return components(len(centers), pairs[~apart])

"""Well-spaced nodes in a domain."""

from collections.abc import Callable

from ..runtime.arrays import ArrayLike, HostNodes
from .filling import Filling
from .nodeset import NodeSet
from .outlines import Domain
from .spacing import as_spacing


def generate_nodes(domain: Domain, spacing: float | Callable[[HostNodes], ArrayLike]) -> NodeSet:
    """Boundary and interior nodes about `spacing` apart: a number, or a function of points.

    The result is the same on every call. Variable spacing should change slowly.

    Example:
        disc = rj.generate_nodes(rj.Curve(lambda t: np.c_[np.cos(t), np.sin(t)]), 0.2)
    """
    if not isinstance(domain, Domain):
        raise TypeError(
            f"`domain` is {domain!r}. Pass an rj.Polygon, rj.Curve or rj.SignedDistance."
        )
    filling = Filling(domain, as_spacing(spacing))
    return NodeSet(*filling.first_nodes(), _filling=filling)

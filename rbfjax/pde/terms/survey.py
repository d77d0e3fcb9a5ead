"""What kind of problem it is, judged at the nodes: which scheme applies, and which is needed."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ...geometry.search import closest
from ...operators.base import Operator
from ...runtime.arrays import AnyArray, Input, detached, is_traced, namespace
from ...runtime.threads import Places
from .base import Robin
from .data import Datum, is_constant, values_at, values_everywhere
from .equation import OperatorFactors, Sampler, constant
from .jumps import concrete_values, has_jump, sample_of
from .physics import Number
from .problem import BoundaryValueProblem


class NodeSampler(Sampler):
    """Data at some `rows` of the nodes at x. Other coefficients than materials count as 0 in rows
    that are not `read`."""

    def __init__(self, x: Input, rows: Places, read: Any = None):
        self.x, self.rows = x, rows
        self.read = np.ones(len(rows), bool) if read is None else read

    def __call__(self, name: str, datum: Datum, *, material: bool, tensor: bool = False) -> Number:
        if is_constant(datum, tensor):
            return constant(values_everywhere(name, datum, self.x, tensor)[0])
        read = self.read | material
        nodes, slots = np.unique(self.rows[read], return_inverse=True)
        values, places = values_at(name, datum, self.x, nodes, tensor), np.full(len(read), -1)
        places[read] = slots
        padded = namespace(values).pad(values, [(0, 1)] + [(0, 0)] * (values.ndim - 1))
        return padded[places][None, None]


class Survey:
    def __init__(self, problem: BoundaryValueProblem):
        self.problem, self.equation, self.nodes = problem, problem.equation, problem.node_set.nodes
        known = detached(problem.positions)
        self.x = self.nodes if is_traced(known) else np.asarray(known)
        self.free = problem.given.sum(axis=0) == 0
        self.rows = sample_of(np.flatnonzero(self.free))

    def factors(self, field: int) -> OperatorFactors:
        sample = NodeSampler(self.x, self.rows)
        return self.equation.own_factors(sample, self.x.shape[1], field)

    @cached_property
    def jumping_material(self) -> str | None:
        """The name of one that jumps."""
        data, every = self.equation.materials, np.ones(len(self.x), bool)
        return next((name for name, datum in data if has_jump(name, datum, self.x, every)), None)

    def peclet(self) -> AnyArray:
        """The largest |b| h / 2κ, for b·∇u − κ Δu and the spacing h. It is 0 without diffusion."""
        if not (self.equation.has_order(1) and self.equation.has_order(2) and len(self.rows)):
            return np.zeros(())
        count, dim = self.x.shape
        spacing = closest(self.x, self.x[self.rows], min(1 + dim, count))[0][:, -1]
        numbers = []
        for field in range(self.equation.loaded):
            _, first, second = detached(self.factors(field))
            xp = namespace(first, second)
            kappa = abs(xp.trace(second, axis1=-2, axis2=-1)) / dim
            speed = xp.linalg.norm(first, axis=-1) * (kappa > 0)
            numbers.append((speed * spacing / (2 * kappa + (kappa == 0))).max())
        return namespace(numbers).stack(numbers).max()

    @property
    def is_smooth(self) -> bool:
        """As far as can be told."""
        peclet = concrete_values(self.peclet, stand_ins=False)
        return self.jumping_material is None and not (peclet is not None and peclet > 1)

    @property
    def is_elliptic(self) -> bool:
        """Whether each field diffuses in its own equation. Traced coefficients are taken to."""
        for field in range(self.equation.loaded):
            own = [e for e in self.equation.entries if e.row == e.column == field]
            if not any(entry.has_order(2) for entry in own):
                return False
            second = concrete_values(lambda k=field: self.factors(k).second, stand_ins=False)
            if second is None or second.size == 0:
                continue
            if np.iscomplexobj(second):
                rates = np.linalg.svd(second, compute_uv=False)
            else:
                rates = np.linalg.eigvalsh(second + second.mT)
            rates = rates * np.sign(rates.sum())
            if rates.min() < -1e-12 * rates.max() or not np.median(rates.min(axis=-1)) > 0:
                return False
        return True

    def obstacle(self) -> str | None:
        """Why Galerkin's method does not apply to the equation and its conditions."""
        if self.problem.node_set.surface or not self.equation.is_cartesian:
            return "needs a domain, and Cartesian operators"
        if self.problem.normals is not None and any(t.is_flux for t in self.equation.nonlinear):
            return "takes no `normals` beside rj.Divergence. Leave them out"
        for entry in self.equation.entries:
            outside = isinstance(entry.term, Operator) and entry.has_order(2)
            if outside and has_jump("coefficient", entry.factor, self.x, self.free):
                return (
                    "takes no coefficient that jumps in front of a second derivative. Divide the "
                    "equation by it, or if it belongs under the divergence use rj.Diffusion"
                )
        for part in (part for parts in self.problem.parts for part in parts.values()):
            if isinstance(part.condition, Robin) and not isinstance(part.condition.b, Mapping):
                rows = np.flatnonzero(part.governed)
                b = concrete_values(lambda p=part, r=rows: p.robin(self.x, r)[1], stand_ins=False)
                if b is not None and (b == 0).any():
                    return "takes no rj.Robin with b = 0. Give those nodes rj.Dirichlet"
        return None

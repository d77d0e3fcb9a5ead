"""What pickles and `rj.save` hold of a fit: its inputs, its functions and their coefficients.

No factors are stored, and no class of the solver is named. Evaluation needs neither, and anything
else solves again from the inputs.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..linalg import dense_lu
from ..operators.cartesian import Identity
from ..rbfqr.features.base import Frame, Functions
from ..rbfqr.features.bessel import BesselExpansion
from ..rbfqr.features.cap import CapExpansion
from ..rbfqr.features.expansion import ExpansionFeatures
from ..rbfqr.features.fields import FieldFeatures
from ..rbfqr.features.gaussian import ChebyshevExpansion, TaylorExpansion
from ..rbfqr.features.harmonic import HarmonicExpansion
from ..rbfqr.features.split import SplitFeatures
from ..rbfqr.features.translates import Translates
from ..rbfqr.problem import Problem
from ..rbfqr.systems.factorised import FactorisedBasis
from ..rbfqr.systems.newton import NewtonPolynomials
from ..runtime.arrays import on_host
from ..runtime.pickles import Fields
from ..runtime.settings import with_library_settings
from .fits import Fit

# The families of functions, by the names that files give them. Their fields belong to the format.
_FAMILIES: dict[str, type] = {
    "translates": Translates,
    "polynomial and tail": SplitFeatures,
    "newton polynomials": NewtonPolynomials,
    "expansion and tail": ExpansionFeatures,
    "monomials": TaylorExpansion,
    "polar chebyshev": ChebyshevExpansion,
    "spherical harmonics": HarmonicExpansion,
    "spherical cap": CapExpansion,
    "fourier bessel": BesselExpansion,
    "vector fields": FieldFeatures,
}
_NAMES = {cls: name for name, cls in _FAMILIES.items()}


def _fields(record: object) -> Fields:
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}  # pyright: ignore


def _described(functions: object) -> Fields:
    fields = {k: _described(x) if type(x) in _NAMES else x for k, x in _fields(functions).items()}
    return {"family": _NAMES[type(functions)]} | fields


def _built(described: Fields) -> object:
    fields = {k: _built(x) if isinstance(x, dict) else x for k, x in described.items()}
    return _FAMILIES[str(fields.pop("family"))](**fields)


class StoredFit(NamedTuple):
    """`values` are the real columns of the data, or for least squares the fit's at the sites."""

    problem: Problem
    values: Float[Array, "n k"]
    functions: Functions
    fit: Fit

    @staticmethod
    @with_library_settings
    def of(problem: Problem, system: FactorisedBasis, fit: Fit) -> "StoredFit":
        functions, samples = Functions(system.basis.frame, system.basis.features), system.at_nodes
        if problem.data is not None:
            samples = functions.sample(Identity(), problem.data)
        samples, coefficients = on_host((samples, fit.coefficients))
        with np.errstate(all="ignore"):
            values = -dense_lu.residual(samples, coefficients, 0 * samples[:, :1])
        return StoredFit(problem, values, functions, fit)

    def fields(self) -> Fields:
        """Arrays, numbers, strings and the kernel, in dictionaries."""
        return {
            "inputs": _fields(self.problem) | {"values": self.values},
            "frame": _fields(self.functions.frame),
            "functions": _described(self.functions.features),
            "coefficients": _fields(self.fit),
        }

    @staticmethod
    def from_fields(fields: Fields) -> "StoredFit":
        inputs, frame = dict(fields["inputs"]), Frame(**fields["frame"])
        values, functions = inputs.pop("values"), Functions(frame, _built(fields["functions"]))  # pyright: ignore
        return StoredFit(Problem(**inputs), values, functions, Fit(**fields["coefficients"]))

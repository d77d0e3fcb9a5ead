"""The spectrum of an operator, and the time steps that it allows."""

import dataclasses
from typing import Any

import jax
import numpy as np
import scipy
from jaxtyping import Complex

from ...runtime.arrays import ArrayLike, is_traced
from ...runtime.inputs import as_array, as_integer
from ...stencils.sparse import SparseOperator
from .boundary import BoundaryConditions

Values = Complex[np.ndarray, " values"]
# All eigenvalues of so many rows take seconds, and of the second number about a minute.
_DENSE, _DENSE_IF_NEED_BE = 2500, 6000


def amplification(method: str, z: np.ndarray) -> np.ndarray:
    """The largest factor by which one step multiplies a mode with z = step · λ."""
    if method == "rk4":
        return abs(1 + z * (1 + z / 2 * (1 + z / 3 * (1 + z / 4))))
    if method == "leapfrog":
        root = np.sqrt(z * z + 1 + 0j)
        return np.maximum(abs(z + root), abs(z - root))
    raise ValueError(f'`method` is {method!r}. Choose "rk4" or "leapfrog".')


@dataclasses.dataclass(frozen=True)
class Spectrum:
    """Eigenvalues, rightmost first. Unless `complete`, they are only the outermost ones."""

    eigenvalues: Values
    complete: bool

    @property
    def rightmost(self) -> complex:
        return complex(self.eigenvalues[0])

    @property
    def radius(self) -> float:
        return float(abs(self.eigenvalues).max())

    def rates(self, order: int = 1) -> Values:
        """The exponents of the modes of u_t = A u, or for `order` 2 of u_tt = A u."""
        if as_integer("order", order, 1, 2) == 1:
            return self.eigenvalues
        # A root would magnify the rounding in a zero eigenvalue.
        roots = np.sqrt(self.eigenvalues * (abs(self.eigenvalues) > 1e-10 * self.radius))
        return np.r_[roots, -roots]

    def max_step(self, method: str = "rk4", *, order: int = 1, growth: float = 0.0) -> float:
        """The largest stable step of "rk4" or "leapfrog", and 0 if there is none.

        `order` is that of the time derivative. Real parts up to `growth` in size, and those at
        rounding level, count as zero. For an incomplete spectrum the step is an estimate.
        """
        amplification(method, np.zeros(1))
        rates = self.rates(order)
        radius = abs(rates).max()
        slack = growth + 1e-8 * radius
        if (np.real(rates) > slack).any() or (
            method == "leapfrog" and (np.real(rates) < -slack).any()
        ):
            return 0.0
        if radius == 0:
            return np.inf
        if method == "leapfrog":  # For u_tt the centred scheme staggers, which doubles the step.
            return float(order / radius)
        rates, low, high = np.minimum(np.real(rates), 0) + 1j * np.imag(rates), 0.0, 3 / radius
        for _ in range(50):
            middle = (low + high) / 2
            stable = amplification(method, middle * rates).max() <= 1 + 1e-13
            low, high = (middle, high) if stable else (low, middle)
        return float(low)

    def __repr__(self) -> str:
        which = "all" if self.complete else "outermost"
        return (
            f"Spectrum({which} {len(self.eigenvalues)} eigenvalues, "
            f"rightmost {self.rightmost:.4g}, radius {self.radius:.4g})"
        )


def _outermost(operator: "scipy.sparse.linalg.LinearOperator", count: int) -> Values:
    start = np.random.default_rng(0).normal(size=operator.shape[0])
    options = {"v0": start, "ncv": min(max(4 * count, 80), len(start)), "maxiter": 300, "tol": 1e-9}
    largest: Any = scipy.sparse.linalg.eigs(
        operator, count, which="LM", return_eigenvectors=False, **options
    )
    # ARPACK's tolerance is relative, which an eigenvalue near 0 could never meet.
    shift = abs(largest).max()
    shifted = operator + shift * scipy.sparse.linalg.aslinearoperator(
        scipy.sparse.eye_array(len(start))
    )
    rightmost: Any = scipy.sparse.linalg.eigs(
        shifted, count, which="LR", return_eigenvectors=False, **options
    )
    return np.r_[largest, rightmost - shift]


def spectrum(
    operator: SparseOperator | ArrayLike,
    *,
    boundary: BoundaryConditions | None = None,
    count: int | None = None,
) -> Spectrum:
    """The eigenvalues of a square dense or sparse operator, with homogeneous conditions applied.

    A sparse operator with more than 2500 unknowns, or any with `count`, gives the `count` (by
    default 6) rightmost and the `count` largest. Runs on the host and needs concrete values.

    Example:
        x = rj.stable_nodes(21, 2.0)
        found = rj.spectrum(rj.barycentric_matrix(x, 2.0), boundary=rj.BoundaryConditions(x == 1))
    """
    if is_traced(operator, boundary):
        raise TypeError(
            "`operator` is traced, but the spectrum needs values. Call this outside jit."
        )
    sparse = isinstance(operator, SparseOperator)
    matrix: Any = operator if sparse else as_array("operator", operator, complex_ok=True)
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`operator` has shape {matrix.shape}. Pass one row for every node.")
    conditions = (
        BoundaryConditions(np.zeros(matrix.shape[0], bool)) if boundary is None else boundary
    )
    size, dtype = len(conditions.free), (matrix.weights if sparse else matrix).dtype
    if count is not None or (sparse and size > _DENSE):
        apply = jax.jit(lambda matrix, bc, y: bc.restrict(matrix @ bc.extend(y)))
        arguments = jax.device_put((matrix, conditions))
        host = scipy.sparse.linalg.LinearOperator(
            (size, size), lambda y: np.array(apply(*arguments, y)), dtype=dtype
        )  # pyright: ignore
        try:
            values = _outermost(
                host, as_integer("count", 6 if count is None else count, 1, size - 2)
            )
            return Spectrum(values[np.argsort(-np.real(values))], False)
        except scipy.sparse.linalg.ArpackNoConvergence as error:
            if size > _DENSE_IF_NEED_BE:
                raise RuntimeError(
                    "The outermost eigenvalues lie too close together to be found iteratively. "
                    "Raise `count`, or study the same operator on fewer nodes."
                ) from error
    host = matrix.to_scipy() if sparse else matrix
    reduced = (host @ np.asarray(conditions.extend(np.eye(size))))[np.asarray(conditions.free)]
    values = np.linalg.eigvals(reduced).astype(complex)
    return Spectrum(values[np.argsort(-np.real(values))], True)

"""The public functions, which raise the working precision until the balls are narrow enough."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..geometry.unisolvence import generic_degree
from ..kernels.anisotropy import isotropic, stretched_points
from ..kernels.base import Kernel
from ..operators.base import Operator, Operators, as_operators, shaped_like
from ..operators.cartesian import Identity
from ..operators.partials import as_partials
from ..runtime import resources
from ..runtime.arrays import AnyArray, ArrayLike, Input, is_traced
from ..runtime.inputs import as_array, as_field, as_integer, as_nodes, as_points, require_distinct
from .kernels import Ball, Balls, derivatives_of, flint
from .system import BallSystem, Partials, Point

# A result in float64 needs so many digits.
_FLOAT_DIGITS = 16
_BITS_PER_DIGIT = math.log2(10)
# The precision is raised so many times before the system is taken to be singular.
_ATTEMPTS = 8
# Enough for the highest power of the Laplacian, in powers of r.
_SERIES_TERMS = 64


@contextlib.contextmanager
def _precision(bits: int) -> Iterator[None]:
    context = flint().ctx
    before = context.prec, context.cap, context.threads
    context.prec, context.cap, context.threads = bits, _SERIES_TERMS, resources.cores()
    try:
        yield
    finally:
        context.prec, context.cap, context.threads = before


def _balls(value: AnyArray, shape: tuple[int, ...]) -> list:
    """Nested lists of exact balls."""
    exact = np.frompyfunc(lambda c: flint().arb(c).mid(), 1, 1)
    return exact(np.asarray(value).astype(object).reshape(shape)).tolist()


def _within(errors: list[Ball], values: list[Ball], digits: int) -> bool:
    """Relative to the largest value. One that is 0 for all we can tell has no digits to ask for."""
    ten, largest = flint().arb(10), max(abs(x).lower() for x in values)
    bound = (largest if largest > 0 else ten**-300) * ten**-digits
    return all(abs(error) < bound for error in errors)


@dataclasses.dataclass(frozen=True)
class _Problem:
    kernel: Kernel
    eps: np.ndarray
    floats: np.ndarray
    nodes: list[Point]
    degree: int
    digits: int

    @staticmethod
    def of(nodes: Input, kernel: Kernel, degree: int | None, digits: int) -> "_Problem":
        if is_traced(nodes, kernel):
            raise TypeError("`nodes` or `eps` is traced. Call rj.reference outside jit and grad.")
        floats = as_nodes("nodes", nodes, any_dimension=True)
        require_distinct("nodes", floats)
        scalar, stretch = isotropic(kernel, floats.shape[1])
        eps = np.ones(floats.shape[1]) * scalar.eps
        if stretch is not None and eps.any():
            eps = np.reshape(np.asarray(kernel.eps), stretch.shape)
        degree = kernel.least_degree if degree is None else as_integer("degree", degree, -1)
        digits = as_integer("digits", digits, 1)
        return _Problem(scalar, eps, floats, _balls(nodes, floats.shape), degree, digits)

    def points(self, name: str, points: Input, op: Partials) -> list[Point]:
        floats = as_points(name, points, self.floats.shape[1])
        too_rough = max(map(sum, op)) > self.kernel.smoothness
        if too_rough and (floats[:, None] == self.floats).all(axis=2).any():
            raise ValueError(
                f"`op` asks for a derivative that `kernel` lacks at its centre, and `{name}` lies "
                "on a node. Choose a smoother kernel."
            )
        return _balls(points, floats.shape)

    def system(self, decades: int) -> BallSystem:
        """With ε times 10^decades. For ε = 0, 1 over the nodes' extent stands in."""
        eps = self.eps if self.eps.any() else self.eps + 1 / (np.ptp(self.floats) or 1)
        scaled = [(flint().arb(e) * flint().arb(10) ** decades).mid() for e in eps.ravel().tolist()]
        balls = np.array(scaled, object).reshape(eps.shape).tolist()
        return BallSystem(derivatives_of(self.kernel), balls, self.nodes, self.degree)

    def _first_bits(self, decades: int) -> int:
        """With degree k on the nodes, the condition number grows like k! (εW / 16)^(−2k).

        W is a mean width of the nodes. The margin lets narrow regions do with one solve too.
        """
        k = generic_degree(self.floats.shape[1], len(self.floats))
        widths = np.ptp(
            stretched_points(self.floats, self.eps) if self.eps.any() else self.floats, axis=0
        )
        reach = np.mean(widths) if self.eps.any() else 1
        flatness = max(4 - math.log2(reach or 1) - decades * math.log2(10), 0)
        lost = 2 * k * flatness + math.log2(math.factorial(k)) * min(flatness, 1)
        return 64 * math.ceil((_BITS_PER_DIGIT * self.digits + 1.6 * lost) / 64 + 1)

    def _narrow(self, compute: Callable[[int, int], Balls], decades: int) -> Balls:
        bits = self._first_bits(decades)
        for attempt in range(1, _ATTEMPTS + 1):
            with _precision(bits), contextlib.suppress(ZeroDivisionError):
                found = compute(decades, bits)
                if _within([x.rad() for x in found.entries()], found.entries(), self.digits + 1):
                    return found
            bits = bits * min(attempt + 2, 4) // 2
        raise np.linalg.LinAlgError(
            f"The system is singular: {bits // 2} bits give no {self.digits} digits. The `nodes` "
            "may not carry polynomials of this `degree`. Lower it, or use other nodes."
        )

    def _limit(self, compute: Callable[[int, int], Balls]) -> Balls:
        """For ε → 0: ε falls until the result stands still, or vanishes like a power of it."""
        first = -self.digits // 2 - 5
        before = self._narrow(compute, first)
        for decades in range(first - 3, first - 22, -6):
            found = self._narrow(compute, decades)
            with _precision(4 * self.digits + 64):
                if _within((found - before).entries(), found.entries(), self.digits):
                    return found
                if _within((found * 10**4).entries(), before.entries(), 0):
                    return found * 0
            before = found
        raise np.linalg.LinAlgError(
            "On these `nodes` the result has no limit as `eps` goes to 0. Pass a positive `eps`."
        )

    def result(self, compute: Callable[[int, int], Balls]) -> np.ndarray:
        """compute(decades, bits) to the digits asked for: as floats if they can hold them."""
        found = self._narrow(compute, 0) if self.eps.any() else self._limit(compute)
        array = np.array(found.entries(), object).reshape(found.nrows(), found.ncols())
        return array.astype(float) if self.digits <= _FLOAT_DIGITS else array


def differentiation_matrix(
    op: Operator | Operators,
    points: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    digits: int = _FLOAT_DIGITS,
) -> Any:
    """`rj.differentiation_matrix`, with an error below 10^−digits of its largest entry.

    Up to 16 digits the result holds floats, which add their own rounding, and above that balls.
    """
    problem, results = _Problem.of(nodes, kernel, degree, digits), []
    dim = problem.floats.shape[1]
    for each in as_operators(op, dim):
        partials = as_partials(each, dim)
        x = problem.points("points", points, partials)

        def compute(decades: int, _: int, op: Partials = partials, x: list = x) -> Balls:
            return problem.system(decades).weights(op, x)

        results.append(problem.result(compute).T if x else np.zeros((0, len(problem.nodes))))
    return shaped_like(op, results)


def weights(
    op: Operator | Operators,
    center: ArrayLike,
    nodes: ArrayLike,
    kernel: Kernel,
    *,
    degree: int | None = None,
    digits: int = _FLOAT_DIGITS,
) -> Any:
    """`rj.weights`, to so many digits. See `differentiation_matrix`.

    Example:
        exact = rj.reference.weights(rj.Laplacian(), x[0], x, rj.Multiquadric(1e-3))
    """
    point = np.reshape(np.asarray(center), (1, -1))
    found = differentiation_matrix(op, point, nodes, kernel, degree=degree, digits=digits)
    return tuple(each[0] for each in found) if isinstance(found, tuple) else found[0]


class Interpolant:
    """`s(points)` gives the values, and `s(points, op=op)` a derivative, to the digits of the fit.

    The first call solves the system, and so does a later one that needs a higher precision.
    """

    def __init__(self, problem: _Problem, values: Callable[..., Any] | np.ndarray):
        self._problem, self._values, self._solved = problem, values, {}

    def _coefficients(self, decades: int, bits: int) -> tuple[Balls, tuple[int, ...]]:
        if self._solved.get(decades, (0,))[0] < bits:
            values, nodes = self._values, self._problem.nodes
            data = np.array([values(*x) for x in nodes] if callable(values) else values, object)
            columns = np.frompyfunc(flint().arb, 1, 1)(data.reshape(len(data), -1).T).tolist()
            found = self._problem.system(decades).solve(columns)
            self._solved[decades] = bits, found, data.shape[1:]
        return self._solved[decades][1:]

    def __call__(self, points: ArrayLike, *, op: Operator | None = None) -> np.ndarray:
        problem, dim = self._problem, self._problem.floats.shape[1]
        (op,) = as_operators(Identity() if op is None else op, dim)
        partials = as_partials(op, dim)
        x, shape = problem.points("points", points, partials), ()

        def compute(decades: int, bits: int) -> Balls:
            nonlocal shape
            coefficients, shape = self._coefficients(decades, bits)
            return flint().arb_mat(problem.system(decades).samples(partials, x)) * coefficients

        return problem.result(compute).reshape(len(x), *shape) if x else np.zeros(0)


def interpolate(
    nodes: ArrayLike,
    values: ArrayLike | Callable[..., Any],
    kernel: Kernel,
    *,
    degree: int | None = None,
    digits: int = _FLOAT_DIGITS,
) -> Interpolant:
    """`rj.interpolate`, whose results have an error below 10^−digits of the largest of them.

    Args:
        values: real (n, ...) values, or a function that takes a node's coordinates as balls and
            returns one or a list of them. Only a function gives data free of rounding, which many
            flat kernels amplify beyond use. NumPy's `sin`, `exp` and the like accept balls.
        digits: up to 16 the results are floats, and above that balls of python-flint.

    Example:
        s = rj.reference.interpolate(x, lambda x, y: np.sin(x * y), rj.Gaussian(0.1), digits=30)
    """
    problem = _Problem.of(nodes, kernel, degree, digits)
    if not callable(values):
        return Interpolant(problem, _checked(values, len(problem.nodes)))
    with _precision(64):
        first = np.array(values(*problem.nodes[0]), object).ravel()
    if any(isinstance(value, float) for value in first):
        raise TypeError(
            "`values` returned a float, which is rounded. Compute with the balls that it is given, "
            "as with numpy.sin and not math.sin, or pass an array of floats."
        )
    return Interpolant(problem, values)


def _checked(values: ArrayLike, count: int) -> np.ndarray:
    as_field("values", as_array("values", values), count)
    return np.asarray(values).astype(object)

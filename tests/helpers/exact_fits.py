"""Smoothing fits and vector fields from their definitions, in ball arithmetic."""

import itertools

import flint
import numpy as np

DIGITS = 600


def _radial(name, eps, u):
    """φ and its first two derivatives in u = r²."""
    s = flint.arb(eps) ** 2
    if name == "Gaussian":
        return [(-s) ** k * (-s * u).exp() for k in range(3)]
    a = flint.arb({"Multiquadric": 0.5, "InverseMultiquadric": -0.5}[name])
    sign, w = -1 if a > 0 else 1, 1 + s * u
    return [sign * w**a, sign * a * s * w ** (a - 1), sign * a * (a - 1) * s**2 * w ** (a - 2)]


def _block(name, eps, x, y, kind):
    d = [flint.arb(a) - flint.arb(b) for a, b in zip(x, y, strict=True)]
    phi, first, second = _radial(name, eps, sum(c * c for c in d))
    if kind is None:
        return [[phi]]
    axes = range(len(d))
    hessian = [[2 * first * (a == b) + 4 * second * d[a] * d[b] for b in axes] for a in axes]
    trace = sum(hessian[a][a] for a in axes)
    if kind == "CurlFree":
        return [[-h for h in row] for row in hessian]
    return [[hessian[a][b] - trace * (a == b) for b in axes] for a in axes]


def _matrix(name, eps, points, nodes, kind, degree):
    dim, rows = nodes.shape[1], []
    powers = [k for k in itertools.product(range(degree + 1), repeat=dim) if sum(k) <= degree]
    for x in points.tolist():
        blocks = [_block(name, eps, x, y, kind) for y in nodes.tolist()]
        terms = [np.prod([flint.arb(c) ** e for c, e in zip(x, k, strict=True)]) for k in powers]
        rows += [[e for b in blocks for e in b[a]] + terms for a in range(len(blocks[0]))]
    return rows


def exact_fit(name, eps, nodes, values, points, *, smoothing=0.0, kind=None, degree=-1):
    """The values at the points. `kind` is None, "DivergenceFree" or "CurlFree"."""
    with flint.ctx.workdps(DIGITS):
        rows = _matrix(name, eps, nodes, nodes, kind, degree)
        n, size = len(rows), len(rows[0])
        for i, ridge in enumerate(np.repeat(smoothing * np.ones(len(nodes)), n // len(nodes))):
            rows[i][i] += flint.arb(float(ridge))
        rows += [[row[j] for row in rows] + [0] * (size - n) for j in range(n, size)]
        rhs = flint.arb_mat([[float(f)] for f in np.r_[values.ravel(), np.zeros(size - n)]])
        at_points = flint.arb_mat(_matrix(name, eps, points, nodes, kind, degree))
        found = (at_points * flint.arb_mat(rows).solve(rhs, algorithm="lu")).entries()
        assert max(float(x.rad()) for x in found) < 1e-20
        return np.array([float(x.mid()) for x in found]).reshape(len(points), *values.shape[1:])

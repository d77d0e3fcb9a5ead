"""What can be shown of a GPU without one: its code, lowered for CUDA and run on the CPU."""

import re

import jax
import jax.extend
import numpy as np
import pytest
from flint import arb

import rbfjax as rj
from accelerator import as_on_an_accelerator
from rbfjax.rbfqr.paths import PivotedPath
from rbfjax.runtime import platforms
from reference import (
    ball_matrix,
    error,
    exact_derivative,
    exact_weights,
    fibonacci_sphere,
    grid,
    laplacian,
    scattered,
)

NODES = np.concatenate([scattered(2, 60), grid(6, 6) / 2 + [3, 0]])
STENCILS = rj.nearest(NODES, 13)


@pytest.fixture(autouse=True, scope="module")
def not_on_cpu():
    with as_on_an_accelerator():
        yield


@pytest.mark.slow
def test_one_program_serves_any_number_of_stencils(compiled):
    for count in (500, 501, 502):
        compiled.clear()
        x = scattered(2, 502)[:count]
        found = rj.discretize(rj.Laplacian(), rj.nearest(x, 10), rj.Gaussian(0.5))
        near = x[np.asarray(found.indices)[-1]]
        assert bool(compiled) == (count == 500)
        assert (
            error(np.asarray(found.weights)[-1], exact_weights(laplacian(2), x[-1], near, 0.5))
            < 1e-10
        )


@pytest.mark.slow
@pytest.mark.newest
def test_the_accelerators_path_is_as_accurate():
    def weights(eps):
        return rj.discretize(rj.Laplacian(), STENCILS, rj.Gaussian(eps)).weights

    run = jax.jit(lambda eps: jax.jvp(weights, (eps,), (1.0,)))
    for eps in (0.0, 0.5, 100.0):
        found, slopes = run(eps)
        for row in (0, 59, 60, 74):
            center, nodes = NODES[row], NODES[STENCILS.indices[row]]
            assert error(found[row], exact_weights(laplacian(2), center, nodes, eps)) <= 1e-10
            if eps == 0.5:
                exact = exact_derivative(
                    lambda h, c=center, x=nodes: ball_matrix(laplacian(2), [c], x, arb(0.5) + h)
                )
                assert error(slopes[row], exact[0]) <= 1e-7


@pytest.mark.slow
def test_float32():
    found = rj.discretize(rj.Laplacian(), STENCILS, rj.Gaussian(0.5), dtype=np.float32).weights
    for row in (0, 30, 59, 60, 74):
        exact = exact_weights(laplacian(2), NODES[row], NODES[STENCILS.indices[row]], 0.5)
        assert error(found[row], exact) <= 2e-4


@pytest.mark.slow
def test_work_follows_the_number_of_hard_rows(monkeypatch):
    pivoted, solve = [], PivotedPath.solve

    def counted(path, problem, task):
        jax.debug.callback(pivoted.append, problem.nodes[0, 0])
        return solve(path, problem, task)

    monkeypatch.setattr(PivotedPath, "solve", counted)
    for hard in (0, 10, 40):
        at = np.tile(NODES[7], (640, 1))
        at[np.linspace(0, 639, hard, dtype=int)] = [10, 0]
        stencils, eps = rj.nearest(np.r_[NODES, grid(20, 2) + [10, 1]], 13, at=at), np.zeros(640)
        pivoted.clear()
        run = jax.jit(lambda s, eps: rj.discretize(rj.Laplacian(), s, rj.Gaussian(eps)))
        jax.block_until_ready(run(stencils, eps))
        jax.effects_barrier()
        assert hard <= len(pivoted) < hard + 4  # They go in chunks of 4, and the others of 64.


PLANE, SPHERE = rj.nearest(scattered(2, 1200), 12), rj.nearest(fibonacci_sphere(100), 12)
FAMILIES = {
    "Gaussian": (rj.Gaussian, {}),
    "Gaussian with polynomials": (rj.Gaussian, {"degree": 2}),
    "float32": (rj.Gaussian, {"dtype": np.float32}),
    "polar-Chebyshev": (rj.Gaussian, {"method": rj.PolarChebyshev()}),
    "sphere": (rj.Multiquadric, {"method": rj.SphericalHarmonics()}),
    "quadric": (rj.InverseMultiquadric, {"degree": 1}),
    "Bessel": (rj.Bessel, {}),
    "polyharmonic": (lambda eps: rj.Polyharmonic(3, eps=eps), {"degree": 2}),
    "Matérn": (rj.Matern, {"degree": 1}),
    "Wendland": (rj.Wendland, {}),
    "custom": (lambda eps: rj.CustomKernel(lambda r2: 1 / (1 + r2) ** 2, eps), {}),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAMILIES)
def test_cuda_gets_square_batches_and_no_loop_that_waits_for_each_step(name):
    kernel, options = FAMILIES[name]
    op, stencils = (rj.LaplaceBeltrami(), SPHERE) if name == "sphere" else (rj.Laplacian(), PLANE)

    def loss(eps, stencils):
        return rj.discretize(op, stencils, kernel(eps), throw=False, **options).weights.sum()

    traced = jax.jit(jax.value_and_grad(loss)).trace(0.5, stencils)
    lowered = traced.lower(lowering_platforms=("cuda",))
    text = lowered.as_text()
    calls = set(re.findall(r"custom_call @(\w+)", text))
    assert "cusolver_getrf_ffi" in calls <= {"cusolver_getrf_ffi", "cu_lu_pivots_to_permutation"}
    for shape in re.findall(r"@cusolver_getrf_ffi.* : \(tensor<([\dx]+)xf\d+>", text):
        batch, rows, columns = map(int, shape.split("x"))
        assert rows == columns and batch > 1

    # Only a stage's loop over its chunks has a computed end, and none of those is in another loop.
    def computed(jaxpr, inside):
        for equation in jaxpr.eqns:
            is_loop = equation.primitive.name in ("while", "scan")
            assert not (inside and equation.primitive.name == "while")
            yield equation.primitive.name == "while"
            inner = list(jax.extend.core.jaxprs_in_params(equation.params))
            if equation.primitive is platforms._per_platform:
                shapes = (x.aval for x in equation.invars)
                inner = [jax.make_jaxpr(equation.params["default"])(*shapes).jaxpr]
            for each in inner:
                yield from computed(each, inside or is_loop)

    assert 1 <= sum(computed(traced.jaxpr.jaxpr, False)) <= 8

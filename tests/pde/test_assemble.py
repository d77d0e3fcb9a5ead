import sys

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest
import scipy

import rbfjax as rj
from domains import DOMAINS, nodes_in, poisson, rms, wave

DISC, KERNEL = nodes_in("disc", 0.1), rj.Gaussian(0.5)
MIXED, EXACT = poisson(DISC, mixed=True)
MODE = scipy.special.j0(scipy.special.jn_zeros(0, 1) * np.linalg.norm(DISC.nodes, axis=1))
RATE = scipy.special.jn_zeros(0, 1)[0] ** 2


def heat(step, **options):
    equation = [rj.Identity(), (-step, rj.Laplacian())]
    return rj.assemble(DISC, equation, rj.Dirichlet(0), KERNEL, **options)


def march(system, u):
    return jax.lax.scan(lambda u, _: (system.solve(u), None), u, length=10)[0]


def test_systems_keep_their_factors_under_jit_scan_and_grad(factorisations):
    steps = [0.011, 0.012, 0.013, 0.014, 0.015]
    systems = [heat(step) for step in steps]
    run = jax.jit(jax.value_and_grad(lambda c, system: march(system, c * MODE) @ MODE))
    for step, system in zip(2 * steps, 2 * systems, strict=True):
        slope = MODE @ MODE / (1 + step * RATE) ** 10
        np.testing.assert_allclose(run(2.0, system), [2 * slope, slope], rtol=1e-4)
    assert len(factorisations) == len(steps)


@pytest.mark.slow
@pytest.mark.parametrize("oversample", [1, 3])
def test_two_derivatives_through_the_assembly(oversample, factorisations):
    def decay(step):
        return march(heat(step, oversample=oversample), MODE) @ MODE / (MODE @ MODE)

    found = jax.jit(jax.jacfwd(jax.value_and_grad(decay)))(0.02)
    growth = 1 + 0.02 * RATE
    np.testing.assert_allclose(found, [-10 * RATE / growth**11, 110 * RATE**2 / growth**12], 1e-4)
    assert len(factorisations) == 1


def test_new_data_by_part():
    node_set, equation, f, conditions = MIXED
    blank = {"value": rj.Dirichlet(0), "flux": conditions["flux"]}
    system = rj.assemble(node_set, equation, blank, KERNEL)
    found = system.solve(f, {"value": lambda x: wave(x)[0]})
    np.testing.assert_allclose(found, rj.solve_bvp(*MIXED, KERNEL), atol=1e-12)
    assert rms(found - EXACT) < 1e-5 and not system.solve(0, 0).any()
    batch = jax.vmap(
        lambda c: system.solve(c * f, {"value": c * EXACT, "flux": c * blank["flux"].g})
    )
    np.testing.assert_allclose(batch(jnp.arange(3.0)), np.outer([0, 1, 2], found), atol=1e-11)
    with pytest.raises(ValueError, match=r"`g` names \['inlet'\]"):
        system.solve(f, {"inlet": 1})
    with pytest.raises(TypeError, match="Pass its data alone"):
        system.solve(f, conditions)
    with pytest.raises(ValueError, match="`mean` is for pure Neumann"):
        system.solve(f, mean=1)


@pytest.mark.parametrize("oversample", [1, 3])
def test_pure_neumann_and_robin(oversample):
    u, gradient, f = wave(DISC.nodes)
    slope = (gradient * DISC.normals).sum(axis=1)
    options = {"kernel": KERNEL, "oversample": oversample}
    system = rj.assemble(DISC, rj.Laplacian(), rj.Neumann(slope), mean=u.mean(), **options)
    assert rms(system.solve(f) - u) < 1e-5
    np.testing.assert_allclose(system.solve(0, 0, mean=3), 3, atol=1e-5)
    with pytest.raises(ValueError, match="has no solution"):
        system.solve(f + 2)
    found = rj.solve_bvp(DISC, rj.Diffusion(2), 2 * f, rj.Robin(2, 3, 2 * u + 3 * slope), **options)
    assert rms(found - u) < 1e-5


def test_oversampling_reads_no_datum_that_collocation_does_not():
    f, g = np.where(DISC.on_boundary, [[np.nan], [1]], [[1], [np.nan]]) * [
        wave(DISC.nodes)[2],
        EXACT,
    ]
    found = rj.solve_bvp(DISC, rj.Laplacian(), f, rj.Dirichlet(g), KERNEL, oversample=3)
    assert rms(found - EXACT) < 1e-6


def test_modes_of_the_disc():
    system = rj.assemble(DISC, -rj.Laplacian(), rj.Dirichlet(0), KERNEL)
    values, vectors = system.eigenpairs(1)
    assert values == pytest.approx([RATE], rel=1e-5)
    np.testing.assert_allclose(vectors[:, 0], MODE / MODE.max(), atol=1e-5)
    values, vectors = system.eigenpairs(3, shift=27)
    expected = np.r_[2 * [*scipy.special.jn_zeros(2, 1)], scipy.special.jn_zeros(0, 2)[1]] ** 2
    np.testing.assert_allclose(values, expected, rtol=1e-3)
    assert np.isrealobj(vectors) and np.linalg.cond(vectors) < 100
    free = rj.assemble(DISC, -rj.Laplacian(), rj.Neumann(0), KERNEL, mean=0).eigenpairs(3).values
    np.testing.assert_allclose(free, [0, *2 * [scipy.special.jnp_zeros(1, 1)[0] ** 2]], atol=1e-4)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda system: system.eigenpairs())(system)


@pytest.mark.slow
def test_the_first_eigenvalue_of_the_l_shape():
    """The mode is singular, so the nodes are graded."""
    nodes = rj.generate_nodes(DOMAINS["L"], lambda x: 0.0003 + 0.07 * np.linalg.norm(x, axis=1))
    system = rj.assemble(nodes, -rj.Laplacian(), rj.Dirichlet(0), KERNEL)
    assert system.eigenpairs(1).values[0] == pytest.approx(9.6397, abs=2e-4)


def test_failures_name_their_cause(monkeypatch):
    with pytest.raises(ValueError, match="matrix is singular"):
        rj.solve_bvp(DISC, (0, rj.Laplacian()), 1, rj.Dirichlet(0), KERNEL)
    with pytest.raises(ValueError, match="`oversample` is 0"):
        heat(1, oversample=0)
    with pytest.raises(ValueError, match="lineax.CG, which needs a structure.*GMRES"):
        heat(1, solver=lineax.CG(1e-9, 1e-9))
    with pytest.raises(TypeError, match="`solver` is 'gmres'"):
        heat(1, solver="gmres")
    monkeypatch.setattr("rbfjax.runtime.resources.host_memory", lambda: 1000)
    with pytest.raises(MemoryError, match="out of memory"):
        heat(0.123, oversample=3)
    with pytest.raises(RuntimeError, match="out of memory"):
        jax.jit(lambda step: heat(step, oversample=3).solve(1))(0.123).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "oversample"),
    [
        (lineax.BiCGStab(1e-11, 1e-11), 1),
        (lineax.Normal(lineax.CG(1e-13, 1e-13)), 1),
        (lineax.LU(), 1),
        (lineax.QR(), 1),
        (lineax.SVD(), 1),
        (lineax.CG(1e-12, 1e-12), 3),
    ],
)
def test_lineax_solvers(solver, oversample):
    def total(c, solver):
        node_set, equation, f, conditions = MIXED
        options = {"solver": solver, "oversample": oversample}
        return rj.solve_bvp(node_set, equation, c * f, conditions, KERNEL, **options) @ EXACT

    found, expected = (jax.value_and_grad(total)(1.0, each) for each in (solver, None))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


FACTORS = """
import jax, numpy as np
jax.config.update("jax_enable_x64", True)
from rbfjax.linalg.sparse_systems import SparseMatrix, enforce

def resident():
    with open("/proc/self/statm") as file:
        return int(file.read().split()[1]) / 256

n = 60**2
indices = (np.arange(n)[:, None] + [0, 1, -1, 60, -60]) % n
def solve(k):
    weights = np.tile([0.0, -0.1, -0.1, -0.1, -0.1], (n, 1)) + (0.5 + k / 1e4) * np.eye(5)[0]
    return enforce(*SparseMatrix(weights, indices, n).attempt(np.ones((n, 1))))
compiled, sizes = jax.jit(solve), []
for k in range(500):
    assert np.allclose((compiled if k % 2 else solve)(k), 1 / (0.1 + k / 1e4))
    sizes.append(resident())
print(max(sizes[100:]) - max(sizes[:100]))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_factors_do_not_leak_between_threads(python):
    """Each set of factors takes 2 MiB."""
    assert float(python("-c", FACTORS).stdout) < 20

"""The native kernel beside the JAX code and ball arithmetic, on each instruction set."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from flint import arb
from scipy.stats import qmc

import rbfjax as rj
from rbfjax.linalg.blocks import add_block, solve_each
from rbfjax.native.library import library, runnable
from rbfjax.rbfqr import batch
from rbfjax.rbfqr.fast.translates import first_translates
from rbfjax.rbfqr.report import UNSOLVED
from reference import ball_matrix, balls, error, exact_derivative, exact_weights, grid, laplacian

# A sanitised build is named by its path.
BUILDS = [path] if os.path.isabs(path := os.environ.get("RBFJAX_NATIVE", "")) else runnable()
QUADRICS = rj.Multiquadric, rj.InverseMultiquadric, rj.InverseQuadratic


@pytest.fixture(params=BUILDS)
def each_build(request, monkeypatch):
    monkeypatch.setenv("RBFJAX_NATIVE", request.param)


@pytest.fixture
def solved(monkeypatch):
    """For each call outside `jit`, the share of the rows that the kernel solved."""
    shares, solve = [], batch.solve_in_numpy

    def spy(*arguments):
        outcome = solve(*arguments)
        shares.append(np.mean(outcome.report.choice != UNSOLVED))
        return outcome

    monkeypatch.setattr(batch, "solve_in_numpy", spy)
    return shares


def cloud(dim, size, count=41, **options):
    """Stencils at some Halton nodes, with one-sided ones among them, and their largest radius."""
    nodes = qmc.Halton(dim, scramble=False).random(3000)
    stencils = rj.nearest(nodes, size, at=nodes[:count], **options)
    return stencils, np.linalg.norm(nodes[stencils.indices[:, -1]] - stencils.points, axis=1).max()


def worst_error(found, op, stencils, kernel, rows=(0, 13, 40), **options):
    x, points = np.asarray(stencils.nodes), np.asarray(stencils.points)
    exact = [
        rj.reference.weights(op, points[i], x[found.indices[i]], kernel, **options) for i in rows
    ]
    return np.max([error(found.weights[i], row) for i, row in zip(rows, exact, strict=True)])


def mixed(dim):
    first, last = np.eye(dim, dtype=int)[[0, -1]]
    return (
        rj.Laplacian()
        + 0.7 * rj.Partial(*first + last)
        - 9 * rj.Partial(*last)
        + 50 * rj.Identity()
    )


@pytest.mark.parametrize("dim, size", [(1, 5), (2, 15), (2, 31), (3, 20), (3, 56)])
def test_gaussian_weights(dim, size, each_build, solved):
    stencils, radius = cloud(dim, size)
    for reach in (0, 1e-8, 0.01, 1, 2.5, 6):
        kernel = rj.Gaussian(reach / radius)
        found = rj.discretize(mixed(dim), stencils, kernel)
        assert worst_error(found, mixed(dim), stencils, kernel, [0, 40][size > 50 :]) <= 1e-10
    assert solved == [1] * 6


@pytest.mark.parametrize("dim, size", [(2, 15), (2, 24), (3, 20)])
@pytest.mark.parametrize("family", QUADRICS)
def test_quadrics(family, dim, size, each_build, solved):
    stencils, radius = cloud(dim, size)
    for reach, degree in [(0, -1), (0.1, -1), (0.1, 1), (0.6, -1), (4, 0)]:
        kernel = family(reach / radius)
        found = rj.discretize(mixed(dim), stencils, kernel, degree=degree)
        assert worst_error(found, mixed(dim), stencils, kernel, [0, 40], degree=degree) <= 1e-9
    # Between the split's range and the direct solve's, it leaves the choice to JAX.
    assert solved[:4] == [1] * 4 and solved[4] > 0.9


@pytest.mark.parametrize("dim, size", [(1, 7), (2, 21), (3, 40)])
@pytest.mark.parametrize("power", [3, 4, 5])
def test_polyharmonic_weights(power, dim, size, each_build, solved):
    stencils, kernel = cloud(dim, size)[0], rj.Polyharmonic(power)
    found = rj.discretize(mixed(dim), stencils, kernel, degree=3)
    assert worst_error(found, mixed(dim), stencils, kernel, degree=3) <= 1e-10
    assert solved == [1]


@pytest.mark.parametrize(
    "family", [rj.Gaussian, pytest.param(rj.Multiquadric, marks=pytest.mark.slow)]
)
def test_the_jax_code_gives_the_same_weights_and_slopes(family, monkeypatch):
    """With several points for each stencil, several operators, and an ε for each row."""
    random = np.random.default_rng(0)
    stencils = rj.nearest(random.random((150, 2)), 14, share=3)
    eps, ops = np.r_[0, 10 ** random.uniform(-3, 1.3, 149)], (mixed(2), rj.Partial(1, 0))

    def both(setting):
        monkeypatch.setenv("RBFJAX_NATIVE", setting)

        def weights(scale):
            return jnp.stack([x.weights for x in rj.discretize(ops, stencils, family(scale * eps))])

        return np.array(jax.jvp(weights, (1.0,), (1.0,)))

    defined = both("0")
    for build in BUILDS:
        errors = abs(both(build) - defined).max(axis=-1) / abs(defined[0]).max(axis=-1)
        assert errors[0].max() <= 1e-9 and errors[1].max() <= 1e-7


@pytest.mark.parametrize("family", [rj.Gaussian, rj.InverseQuadratic])
def test_slope_in_eps(family, each_build, solved):
    stencils, radius = cloud(2, 15)
    center, nodes = np.asarray(stencils.points[3]), np.asarray(stencils.nodes[stencils.indices[3]])

    def slope(eps):
        weights = lambda e: rj.discretize(rj.Laplacian(), stencils, family(e)).weights  # noqa: E731
        return np.asarray(jax.jvp(weights, (eps,), (1.0,))[1])

    for eps in np.array([1e-3, 0.3, 1, 8]) / radius:
        exact = exact_derivative(
            lambda h, e=eps: ball_matrix(laplacian(2), [center], nodes, arb(e) + h, kernel=family)
        )
        assert error(slope(eps)[3], exact[0]) <= 1e-7
    assert not slope(0.0).any() and solved == [1] * 5


def test_centres_apart_from_the_nodes_are_left_to_jax(solved):
    nodes, centers = qmc.Halton(2, scramble=False).random(20).reshape(2, 10, 2)
    options = {"kernel": rj.Gaussian(2.0), "centers": centers}
    found = rj.differentiation_matrix(rj.Identity(), centers, nodes, **options)
    u = np.exp(-4 * ((np.r_[nodes, centers] - centers[3]) ** 2).sum(axis=1))
    assert error(found @ u[:10], u[10:]) < 1e-9 and solved == [0]


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [rj.Polyharmonic(3), rj.Gaussian(5.0), rj.Multiquadric(1.5)])
def test_nodes_on_a_line_are_left_to_jax_if_polynomials_are_added(kernel, solved):
    nodes = grid(5) * [0.6, 0.8]
    rj.weights(rj.Laplacian(), nodes[0], nodes, kernel, degree=1, throw=False)
    assert solved == [0]


def test_a_period(each_build, solved):
    nodes = qmc.Halton(2, scramble=False).random(200)
    found = rj.discretize(rj.Laplacian(), rj.nearest(nodes, 15, period=1.0), rj.Gaussian(1.0))
    near = nodes[found.indices[0]]
    assert (
        error(found.weights[0], exact_weights(laplacian(2), nodes[0], near - near.round(), 1))
        < 1e-10
    )
    assert solved == [1]


@pytest.mark.parametrize("dim, size", [(2, 15), (2, 28), (3, 56)])
def test_random_nodes_compile_nothing(dim, size, compiled):
    stencils = rj.nearest(np.random.default_rng(0).random((30_000, dim)), size)
    for eps in (0, 1):
        assert np.isfinite(rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights).all()
    assert compiled == []


def test_inside_jit_vmap_and_grad():
    stencils, radius = cloud(2, 15)

    def weights(eps, stencils=stencils):
        return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps), throw=False).weights

    def total(eps):
        return weights(jnp.full(41, eps))[:, 1].sum()

    eps = np.array([0.01, 1]) / radius
    program = jax.jit(jax.vmap(jax.value_and_grad(total)))
    assert "rbfjax_weights" in program.lower(eps).as_text()
    # Only the kernel, on the same rows in one batch, gives its own numbers to the last digits.
    twice = rj.nearest(stencils.nodes, 15, at=np.tile(stencils.points, (2, 1)))
    both = jax.jvp(lambda e: weights(e, twice)[:, 1], (eps.repeat(41),), (np.ones(82),))
    np.testing.assert_allclose(program(eps), np.reshape(both, (2, 2, 41)).sum(axis=2), rtol=1e-14)


@pytest.mark.parametrize("varied", ["nodes", pytest.param("operator", marks=pytest.mark.slow)])
def test_members_of_a_vmap_get_their_own_weights(varied):
    """One member is a grid, which the kernel leaves, and one lies far from the others."""
    clouds = np.random.default_rng(0).random((3, 9, 2))
    clouds[1], clouds[2] = grid(3, 3), 1e3 + 100 * clouds[2]
    factors, eps = np.array([1.0, 2, -3]), np.array([0, 0.01])

    def weights(nodes, factor, eps):
        op = rj.Laplacian() + factor * rj.Partial(1, 0)
        return rj.weights(op, nodes[0], nodes, rj.Gaussian(eps))

    def member(k, eps):
        if varied == "nodes":
            return weights(jnp.asarray(clouds)[k], 1.0, eps)
        return weights(clouds[0], jnp.asarray(factors)[k], eps)

    found = jax.jit(jax.vmap(jax.vmap(member, (0, None)), (None, 0)))(np.arange(3), eps)
    for i, k in np.ndindex(2, 3):
        nodes, factor = (clouds[k], 1.0) if varied == "nodes" else (clouds[0], factors[k])
        op = rj.Laplacian() + factor * rj.Partial(1, 0)
        exact = rj.reference.weights(op, nodes[0], nodes, rj.Gaussian(eps[i]))
        assert error(found[i, k], exact) <= 1e-11


@pytest.mark.slow
def test_second_derivative_in_eps():
    stencils, radius = cloud(2, 15)
    center, nodes = np.asarray(stencils.points[3]), np.asarray(stencils.nodes[stencils.indices[3]])

    def row(eps):
        return rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(eps)).weights[3]

    for eps in (1e-3 / radius, 1 / radius):
        exact = exact_derivative(
            lambda h, e=eps: ball_matrix(laplacian(2), [center], nodes, arb(e) + h), 2
        )
        assert error(jax.jacfwd(jax.jacrev(row))(eps), exact[0]) <= 1e-7


@pytest.mark.slow
def test_derivatives_in_the_nodes_of_rows_that_take_different_paths(choices):
    stencils, radius = cloud(2, 15)
    eps = np.where(np.arange(41) % 3, 1, 20) / radius
    x, direction = np.asarray(stencils.nodes), np.random.default_rng(0).normal(size=(3000, 2))

    def total(x):
        moved = stencils.with_nodes(x, at=stencils.points)
        return rj.discretize(rj.Laplacian(), moved, rj.Gaussian(eps)).weights[2:4, 1].sum()

    def exact(row):
        near, center = np.asarray(stencils.indices[row]), np.asarray(stencils.points[row])
        nodes, step = np.array(balls(x[near]), object), direction[near].astype(object)
        return exact_derivative(
            lambda h: ball_matrix(laplacian(2), [center], nodes + step * h, eps[row])
        )[0, 1]

    assert np.sum(jax.grad(total)(x) * direction) == pytest.approx(exact(2) + exact(3), rel=1e-7)
    assert choices[-1][2:4].tolist() == ["SaddlePath", "DirectPath"]


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_search_finds_what_scipy_finds(dim, each_build):
    random = np.random.default_rng(dim)
    even, points = random.random((3000, dim)), random.normal(size=(100, dim))
    for nodes in (even, even**8, even * np.logspace(0, -6, dim), even[:33], even[:2]):
        for at, size in [
            (nodes, min(20, len(nodes))),
            (points, 2),
            (points[:1], min(500, len(nodes))),
        ]:
            near = np.asarray(rj.nearest(nodes, size, at=at).indices)
            expected = scipy.spatial.KDTree(nodes).query(at, size)[0]
            found = np.linalg.norm(nodes[near] - at[:, None], axis=2)
            np.testing.assert_allclose(found, expected, atol=1e-11)
            assert (np.diff(np.sort(near)) > 0).all()


@pytest.mark.parametrize("setting", ["0", *BUILDS])
def test_dense_blocks(setting, monkeypatch):
    monkeypatch.setenv("RBFJAX_NATIVE", setting)
    random = np.random.default_rng(0)
    for count, size in [(0, 3), (1, 1), (11, 7), (17, 30)]:
        matrices, x = random.normal(size=(count, size, size)), random.normal(size=(count, size, 5))
        np.testing.assert_allclose(solve_each(matrices, matrices @ x), x, atol=1e-10)
    with pytest.raises(np.linalg.LinAlgError):
        solve_each(np.ones((1, 2, 2)), np.ones((1, 2, 1)))
    for unit in (1.0, 1 + 2j):
        target, block = unit * np.ones((2, 3)), unit * np.arange(12).reshape(3, 4)
        add_block(target, block, np.array([-1, 1, 2]), np.array([2, -1, 0, 3]))
        np.testing.assert_array_equal(target, unit * np.array([[1, 1, 1], [7, 1, 5]]))


def test_bad_arrays_are_refused(each_build, monkeypatch):
    calls, kernel = [], library()
    call = kernel.call
    monkeypatch.setattr(kernel, "call", lambda *a: calls.append(a) or call(*a))
    add_block(np.ones((2, 2)), np.ones((1, 1)), np.arange(1), np.arange(1))
    solve_each(np.ones((1, 1, 1)), np.ones((1, 1, 1)))
    rj.discretize(rj.Laplacian(), cloud(2, 15)[0], rj.Multiquadric(1.0))
    for name, *arrays in calls:
        for k, array in enumerate(arrays):
            for bad in (array.astype(np.float32), array[..., None].copy()):
                with pytest.raises(ValueError, match="wrong"):
                    call(name, *arrays[:k], bad, *arrays[k + 1 :])
        with pytest.raises(ValueError, match="too few"):
            call(name, *arrays[:-1])
    name, nodes, indices, *rest, choice, errors = calls[-1]
    for outside in (-1, len(nodes)):
        indices, choice[:], errors[:] = indices.copy(), UNSOLVED, np.inf
        indices[0, 3] = outside
        for each in (each for each in calls if each[0] == name):
            call(name, nodes, indices, *each[3:-2], choice, errors)
        assert choice[0] == UNSOLVED and (choice[1:] != UNSOLVED).all()


def test_translates_share_weights_and_near_translates_do_not():
    nodes = grid(30, 30) * 0.1
    nodes[465] += 1e-9
    stencils = rj.nearest(nodes, 9)
    indices = np.asarray(stencils.indices)
    first = first_translates(nodes, indices, nodes[:, None]).first
    disturbed = (indices == 465).any(axis=1)
    assert len(np.unique(first)) < 40
    np.testing.assert_array_equal(first[disturbed], np.flatnonzero(disturbed))
    found = rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(20.0))
    for row in (0, 15, 200, 465, 466, 899):
        exact = exact_weights(laplacian(2), nodes[row], nodes[indices[row]], 20.0)
        assert error(found.weights[row], exact) <= 1e-11


def test_float32():
    stencils, radius = cloud(2, 21)
    for kernel in (rj.Gaussian(0), rj.Gaussian(1 / radius)):
        found = rj.discretize(rj.Laplacian(), stencils, kernel, dtype=jnp.float32)
        assert worst_error(found, rj.Laplacian(), stencils, kernel) <= 1e-7
    assert ((2 * found) @ np.ones(3000, np.float32)).dtype == np.float32
    with pytest.raises(ValueError, match="outside its range"):
        tiny = stencils.with_nodes(1e-30 * stencils.nodes)
        rj.discretize(rj.Laplacian(), tiny, rj.Gaussian(0), dtype="float32")
    with pytest.raises(ValueError, match="`dtype` is"):
        rj.discretize(rj.Laplacian(), stencils, rj.Gaussian(0), dtype=jnp.float16)


def test_progress_bar(capsys):
    rj.discretize(rj.Laplacian(), cloud(2, 15)[0], rj.Gaussian(0), progress=True)
    assert "100%" in capsys.readouterr().err

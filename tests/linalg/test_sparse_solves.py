"""The host's sparse solve: fronts, the iteration before them, and the pivoted LU after them."""

import signal
import threading
import time

import numpy as np
import pytest
import scipy

import rbfjax as rj
from domains import jittered_square
from rbfjax.linalg import fronts
from rbfjax.linalg.dissection import Dissection
from rbfjax.linalg.fronts import FrontalLU
from rbfjax.linalg.sparse_lu import solver_for, to_csr

RANDOM = np.random.default_rng(0)


def on_neighbours(nodes, size, dtype=float):
    """Random and unsymmetric, with a strong diagonal."""
    near = scipy.spatial.KDTree(nodes).query(nodes, size)[1]
    weights = RANDOM.normal(size=near.shape) + size * np.eye(1, size)
    return to_csr(weights * (1 if dtype is float else np.exp(1j * weights)), near, len(nodes))


def arrow(count):
    matrix = scipy.sparse.lil_array(scipy.sparse.eye_array(count))
    matrix[0, 1:] = matrix[1:, 0] = 1 / count
    return matrix.tocsr()


MATRICES = {
    "line": on_neighbours(RANDOM.random((1000, 1)), 7),
    "plane": on_neighbours(RANDOM.random((1800, 2)) ** 4, 15),
    "space": on_neighbours(RANDOM.random((1500, 3)), 20, complex),
    "pieces": on_neighbours(RANDOM.random((1500, 2)) + 9 * RANDOM.integers(9, size=(1500, 1)), 9),
    "diagonal": scipy.sparse.eye_array(700, format="csr"),
    "dense": on_neighbours(RANDOM.random((300, 2)), 300),
    "arrow": arrow(600),
    "one": scipy.sparse.csr_array([[2.0]]),
}


@pytest.mark.parametrize("name", MATRICES)
def test_fronts_solve_as_a_dense_lu_does(name):
    matrix = MATRICES[name]
    lu, b = FrontalLU(Dissection(matrix), matrix.data), RANDOM.normal(size=(matrix.shape[0], 2))
    for trans, dense in [("N", matrix.toarray()), ("T", matrix.toarray().T)]:
        expected = np.linalg.solve(dense, b)
        for columns in (slice(2), slice(1), 0):
            np.testing.assert_allclose(
                lu.solve(b[:, columns], trans), expected[:, columns], atol=1e-12
            )


def test_the_fill_is_that_of_nested_dissection():
    """George's count for a k × k grid of squares is 31/4 k² log₂ k entries in each factor."""
    line = scipy.sparse.diags_array([1.0, 3, 1], offsets=[-1, 0, 1], shape=(256, 256))
    dissection = Dissection(scipy.sparse.kron(line, line, format="csr"))
    assert dissection.numbers < 2 * 2 * 31 / 4 * 256**2 * 8


@pytest.mark.parametrize("diagonal", [0.0, 1e-30])
def test_pivots_that_lie_in_another_front(diagonal):
    matrix = scipy.sparse.diags_array([1, diagonal, -1], offsets=[-1, 0, 1], shape=(1000, 1000))
    u = RANDOM.normal(size=1000)
    np.testing.assert_allclose(solver_for(matrix.tocsr())("N", matrix @ u), u, atol=1e-11)


def test_a_singular_matrix_is_an_error():
    with pytest.raises(np.linalg.LinAlgError):
        solver_for(scipy.sparse.diags_array(np.arange(500.0), format="csr"))("N", np.ones(500))


def test_one_analysis_serves_every_eps(factorisations):
    node_set = jittered_square(21)
    for eps in (0.0, 0.5, 1.0):
        rj.solve_bvp(node_set, rj.Laplacian(), 1, rj.Dirichlet(0), rj.Gaussian(eps))
    assert len(factorisations) == 3 and len(set(factorisations)) == 1


def test_ctrl_c_stops_a_factorisation(monkeypatch):
    matrix, done, eliminate = MATRICES["plane"], [], fronts._eliminate

    def interrupted(*arguments):
        done.append(1)
        if len(done) == 3:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        return eliminate(*arguments)

    monkeypatch.setattr(fronts, "_eliminate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        FrontalLU(dissection := Dissection(matrix), matrix.data)
    assert len(done) < len(dissection.fronts) - 10


@pytest.mark.slow
def test_many_nodes_in_three_dimensions_iterate_until_factors_are_cheaper(factorisations):
    node_set = jittered_square(22, 3)
    u = np.sin(node_set.nodes @ [1, 2, 3])
    options = {"kernel": rj.Gaussian(0), "scheme": rj.Collocation()}
    system = rj.assemble(node_set, rj.Laplacian(), rj.Dirichlet(u), **options)
    first = system.solve(-14 * u)
    assert abs(first - u).max() < 1e-5 and not factorisations
    for _ in range(30):
        np.testing.assert_allclose(system.solve(-14 * u), first, atol=1e-11)
    assert len(factorisations) == 1


def test_a_process_that_ends_with_pivoted_factors_ends_well(python):
    program = "import scipy; from rbfjax.linalg import sparse_inverse as s; "
    finished = python("-c", program + "s.kept = s._PivotedLU(scipy.sparse.eye_array(9)); print(1)")
    assert (finished.returncode, finished.stderr) == (0, "")

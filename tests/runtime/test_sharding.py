import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rbfjax as rj
from cluster import free_port
from reference import error

HELPERS = Path(__file__).parents[1] / "helpers"
PROGRAM = str(HELPERS / "sharded_program.py")


@pytest.fixture(scope="module")
def run(python):
    def results(*arguments):
        finished = python(PROGRAM, *map(str, arguments))
        assert finished.returncode == 0, finished.stderr
        return json.loads(finished.stdout.splitlines()[-1])

    return results


@pytest.fixture(scope="module")
def alone(run):
    return run(1)


def assert_equal(found, expected, rows):
    assert found["rows"] == 2 * rows
    for name in found.keys() - {"rows"}:
        assert error(found[name], np.array(expected[name])) < 1e-10, name


@pytest.mark.slow
def test_three_devices_share_101_stencils(run, alone):
    assert_equal(run(3), alone, [34, 34, 34])


@pytest.mark.slow
def test_two_processes(run, alone):
    port = free_port()
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(lambda rank: run(1, 2, rank, port), range(2)):
            assert_equal(found, alone, [51])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["placed", pytest.param("mapped", marks=pytest.mark.newest)])
def test_meshes_and_devices_follow_the_conventions_of_jax(python, name):
    finished = python(str(HELPERS / f"{name}_program.py"))
    assert finished.returncode == 0, finished.stderr


def test_a_mesh_must_be_a_mesh():
    with pytest.raises(TypeError, match="`mesh` is a list"):
        rj.discretize(rj.Identity(), rj.nearest([0, 1], 2), rj.Gaussian(1), mesh=["cpu"])

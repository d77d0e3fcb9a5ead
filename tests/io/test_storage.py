import io
import json
import pickle
from functools import partial

import equinox as eqx
import jax
import numpy as np
import pytest

import rbfjax as rj
import stored

FILES = sorted(stored.FOLDER.glob("*.pickle"))
OPENERS = {".pickle": lambda path: pickle.loads(path.read_bytes()), ".npz": rj.load}


@pytest.fixture(scope="module")
def fresh():
    return stored.objects()


def assert_right(objects):
    for name, found in objects.items():
        assert stored.error(name, found) < 1e-11, name
        assert max(map(len, map(repr, found if isinstance(found, tuple) else [found]))) < 160, name


@pytest.mark.parametrize("path", [*FILES, *stored.FOLDER.glob("*.npz")], ids=lambda path: path.name)
def test_files_of_every_release_open_without_solving(path, monkeypatch, tmp_path):
    monkeypatch.setattr("rbfjax.interpolants.interpolant.solve_dense", None)
    monkeypatch.setattr("rbfjax.interpolants.interpolant.collocate_chosen", None)
    rj.save(tmp_path / "again", pickle.loads(pickle.dumps(OPENERS[path.suffix](path))))
    assert_right(rj.load(tmp_path / "again"))


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(stored.FOLDER.glob("*.eqx")), ids=lambda path: path.name)
def test_equinox_leaves_of_every_release_open(path, fresh):
    like = stored.smooth_fits() if "smooth" in path.name else fresh
    blank = jax.tree.map(lambda x: x * False if eqx.is_array(x) else x, like)
    assert_right(eqx.tree_deserialise_leaves(path, blank))


def test_saving_keeps_containers_numbers_and_node_sets(tmp_path):
    square = rj.generate_nodes(rj.Polygon([[0, 0], [1, 0], [1, 1], [0, 1]]), 0.25)
    plain = {"a": [1, 2.5, None, "ε", 1j, np.inf], (1, 2): (True, np.float32(3))}
    rj.save(tmp_path / "file", (plain, np.arange(3), square))
    found, array, node_set = rj.load(str(tmp_path / "file"))
    assert found == plain and array.tolist() == [0, 1, 2]
    np.testing.assert_equal(
        (node_set.nodes, node_set.normals, dict(node_set.parts)),
        (square.nodes, square.normals, dict(square.parts)),
    )


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    rj.save(path := tmp_path / "file.npz", rj.Gaussian(2.0))
    with pytest.raises(TypeError, match=r"`object\[1\]` is a CustomKernel.*pickle"):
        rj.save(path, [1, rj.CustomKernel(jax.numpy.exp, 1.0)])

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        rj.save(path, rj.Gaussian(3.0))
    assert rj.load(path).eps == 2 and list(tmp_path.iterdir()) == [path]


def test_loading_refuses_other_files_and_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    def archive(content, version=1, **arrays):
        manifest = json.dumps({"format": "rbfjax", "version": version, "object": content})
        np.savez(file := io.BytesIO(), manifest=np.frombuffer(manifest.encode(), "B"), **arrays)
        return file.getvalue()

    whole, path = archive({"numpy": "x"}, x=np.arange(1000.0)), tmp_path / "file"
    for data in (
        b"",
        whole[:-50],
        whole[:4000] + b"?" + whole[4001:],
        pickle.dumps(Trap()),
        archive({"numpy": "x"}, x=np.array([Trap()])),
        archive({"record": ["os.system", {}]}),
    ):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="did not write, or which is damaged"):
            rj.load(path)
    assert not (tmp_path / "sprung").exists()
    path.write_bytes(archive(None, version=99))
    with pytest.raises(ValueError, match="Upgrade rbfjax"):
        rj.load(path)


def test_pickles_are_not_rounded_to_float32():
    for name, found in pickle.loads((stored.FOLDER / "0.5.0-fits.pickle").read_bytes()).items():
        for part in (
            found if name == "stencils" else [] if name in ("kernels", "methods") else [found]
        ):
            data = pickle.dumps(part)
            with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
                pickle.loads(data)


LOAD = """
import equinox as eqx, jax, pickle
jax.config.update("jax_enable_x64", True)
import rbfjax as rj

x, u, exact = pickle.load(open({folder!r} + "/data.pickle", "rb"))
kernel, stencils = rj.Gaussian(0), rj.nearest(x, 10)
like = (
    eqx.filter_eval_shape(rj.interpolate, x, u, kernel),
    eqx.filter_eval_shape(rj.discretize, rj.Partial(1, 0), stencils, kernel),
)
s, A = eqx.tree_deserialise_leaves({folder!r} + "/leaves.eqx", like)
print(abs(s(x / 2) - exact).max() < 1e-11, abs(A @ u - 2).max() < 1e-11)
"""


@pytest.mark.slow
def test_equinox_serialisation_into_a_new_process(python, tmp_path):
    x, u, kernel = stored.CLOUD, stored.plane(stored.CLOUD), rj.Gaussian(0)
    s = eqx.filter_jit(rj.interpolate)(x, u, kernel)
    matrix = rj.discretize(rj.Partial(1, 0), rj.nearest(x, 10), kernel)
    eqx.tree_serialise_leaves(tmp_path / "leaves.eqx", (s, matrix))
    (tmp_path / "data.pickle").write_bytes(pickle.dumps((x, u, stored.plane(x / 2))))
    result = python("-c", LOAD.format(folder=str(tmp_path)))
    assert result.stdout.split() == ["True", "True"], result.stderr


@pytest.mark.slow
def test_a_split_fit_opens_from_leaves_and_passes_through_jit(tmp_path):
    x, u, kernel = stored.CLOUD, np.cos(np.arange(10)), rj.Multiquadric(1e-3)
    exact = rj.reference.interpolate(x, u, kernel)(stored.POINTS)
    eqx.tree_serialise_leaves(tmp_path / "file.eqx", eqx.filter_jit(rj.interpolate)(x, u, kernel))
    like = eqx.filter_eval_shape(rj.interpolate, x, u, kernel)
    s = eqx.tree_deserialise_leaves(tmp_path / "file.eqx", like)
    twice = jax.jit(lambda s: s.refit(2 * u))(s)
    for found in (s(stored.POINTS), jax.jit(lambda s: s(stored.POINTS))(twice) / 2):
        np.testing.assert_allclose(found, exact, 1e-11)


@pytest.mark.slow
def test_split_least_squares_opens_from_leaves_and_passes_through_jit(tmp_path):
    x, sites, u, kernel = stored.CLOUD, stored.GRID, np.cos(np.arange(16)), rj.Multiquadric(1e-3)
    at_sites, at_points = (
        rj.reference.differentiation_matrix(rj.Identity(), points, x, kernel, degree=1)
        for points in (sites, stored.POINTS)
    )
    exact = at_points @ np.linalg.lstsq(at_sites, u)[0]
    fit = partial(rj.interpolate, sites, u, kernel, degree=1, centers=x)
    for made in (fit(), jax.jit(fit)()):
        eqx.tree_serialise_leaves(tmp_path / "file.eqx", made)
        s = eqx.tree_deserialise_leaves(tmp_path / "file.eqx", jax.eval_shape(fit))
        twice = jax.jit(lambda s: s(stored.POINTS))(s.refit(2 * u))
        for found in (made(stored.POINTS), s(stored.POINTS), twice / 2):
            np.testing.assert_allclose(found, exact, 1e-11)


@pytest.mark.parametrize("path", sorted(stored.FOLDER.glob("*-mesh.pickle")), ids=lambda p: p.name)
def test_a_pickled_mesh_still_refines(path):
    assert pickle.loads(path.read_bytes())["mesh"].refine().parts["1"].sum() == 5


def test_a_fit_is_stored_as_its_inputs_and_coefficients(tmp_path):
    x = np.random.default_rng(0).random((300, 2))
    fit = rj.interpolate(x, np.sin(x[:, 0]), rj.Polyharmonic(3))
    rj.save(path := tmp_path / "file", fit)
    for data, found in (
        (path.read_bytes(), rj.load(path)),
        (p := pickle.dumps(fit), pickle.loads(p)),
    ):
        assert len(data) < 40_000
        assert not any(name in data for name in (b"rbfqr", b"linalg", b"Basis", b"Problem"))
        np.testing.assert_array_equal(found(stored.POINTS), fit(stored.POINTS))
        assert jax.tree.structure(found) == jax.tree.structure(fit)
        np.testing.assert_allclose(found.refit(x[:, 1])(stored.POINTS), stored.POINTS[:, 1], 1e-9)


@pytest.mark.slow
def test_loaded_fits_get_their_factors_back(fresh):
    for name, fit in (fresh | stored.smooth_fits() | stored.later_fits()).items():
        if isinstance(fit, rj.Interpolant):
            leaves, tree = jax.tree.flatten(pickle.loads(pickle.dumps(fit)))
            assert stored.error(name, tree.unflatten(leaves)) < 1e-10, name


@pytest.mark.slow
def test_a_stack_of_fits_can_be_saved(tmp_path):
    x, u = stored.CLOUD, stored.plane(stored.CLOUD)
    fits = jax.vmap(lambda c: rj.interpolate(x, c * u, rj.Polyharmonic(3)))(np.arange(1.0, 3))
    rj.save(tmp_path / "file", pickle.loads(pickle.dumps(fits)))
    found = jax.vmap(lambda fit: fit(stored.POINTS))(rj.load(tmp_path / "file"))
    np.testing.assert_allclose(found, np.outer([1, 2], stored.plane(stored.POINTS)))


def test_a_flipped_bit_is_harmless_or_the_documented_error(tmp_path):
    rj.save(path := tmp_path / "file", {"kernel": rj.Gaussian(2.0), "x": np.arange(3.0)})
    whole, refused = path.read_bytes(), 0
    for place in range(len(whole)):
        path.write_bytes(
            whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :]
        )
        try:
            found = rj.load(path)
            assert found["kernel"].eps == 2 and found["x"].tolist() == [0, 1, 2]
        except ValueError as error:
            refused += "damaged" in str(error) or pytest.fail(str(error))
    assert refused > len(whole) / 2

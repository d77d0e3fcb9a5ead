import pickle

import equinox as eqx
import jax
import pytest

import rbfjax as rj
import stored

FILES = sorted(stored.FOLDER.glob("*.pickle"))


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_pickles_of_every_release_open_without_solving(path, monkeypatch):
    monkeypatch.setattr("rbfjax.linalg.dense_lu.factor", None)
    monkeypatch.setattr("rbfjax.interpolants.interpolant.collocate_chosen", None)
    for name, found in pickle.loads(path.read_bytes()).items():
        again = pickle.loads(pickle.dumps(found))
        assert stored.error(name, again) < 1e-11, name
        assert max(map(len, map(repr, again if name == "stencils" else [again]))) < 160, name


def test_pickles_are_not_rounded_to_float32():
    for name, found in pickle.loads(FILES[-1].read_bytes()).items():
        for part in found if name == "stencils" else [found]:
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
    result = python("-c", LOAD.format(folder=str(tmp_path)), quick=True)
    assert result.stdout.split() == ["True", "True"], result.stderr

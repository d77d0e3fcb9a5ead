import gc
import inspect
import json
import re
import textwrap
from pathlib import Path

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import rbfjax as rj
from mesh_files import gmsh

ROOT = Path(__file__).parents[1]
matplotlib.use("Agg")


def code_in(path):
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", path.read_text("utf-8"), re.DOTALL)
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


LONG = {
    "README",
    "tutorial",
    "heat",
    "interpolation",
    "systems",
    "surfaces",
    "nonlinear",
    "evolve",
    "adaptivity",
}
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


def case_of(page):
    slow = page.suffix == ".ipynb" or page.stem in LONG
    return pytest.param(
        page,
        marks=[pytest.mark.slow] * slow + [pytest.mark.newest] * (page.suffix == ".md"),
        id=page.name,
    )


@pytest.mark.filterwarnings("ignore:Animation was deleted")  # A notebook would have shown it.
@pytest.mark.parametrize("path", [case_of(page) for page in PAGES if code_in(page)])
def test_examples_run_and_assert_their_numbers(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(code_in(path))
    assert "assert " in code
    exec(compile(code, str(path), "exec"), {})
    plt.close("all")
    gc.collect()


@pytest.mark.parametrize("path", [p for p in PAGES if p.suffix == ".ipynb"], ids=lambda p: p.name)
def test_notebooks_are_committed_with_pictures_and_no_errors(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]


@pytest.mark.slow
def test_the_examples_of_the_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plate.msh").write_bytes(gmsh("4.1", {}))
    square = rj.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)], name=["rest", "right", "rest", "left"])
    found, ran = rj.generate_nodes(square, 0.1), []
    given = {"node_set": found, "nodes": found.nodes, "values": np.sin(found.nodes.sum(axis=1))}
    for public in [*(getattr(rj, name) for name in rj.__all__), rj.System.solve_nonlinear]:
        if example := (inspect.getdoc(public) or "").partition("Example:\n")[2]:
            exec(textwrap.dedent(example), {"rj": rj, "np": np, "jnp": jax.numpy} | given)
            ran.append(public)
    assert {rj.weights, rj.discretize, rj.interpolate, rj.solve_bvp, rj.quadrature} <= set(ran)

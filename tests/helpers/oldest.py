"""Print pip's requirements for the lowest version of each dependency that states one."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for extra in ("mesh", "plot", "reference", "solvers"):
    project["dependencies"] += project["optional-dependencies"][extra]
print("\n".join(each.replace(">=", "==") for each in project["dependencies"] if ">=" in each))

"""Draw the manual's pictures: those of the tutorials, and the README's flow."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

ROOT = Path(__file__).resolve().parents[1]
matplotlib.use("Agg")
matplotlib.rcParams.update({"figure.figsize": (5, 3.6), "savefig.dpi": 90})

FLOW = """
import matplotlib.pyplot as plt
_, ax = plt.subplots(figsize=(9, 2.1), layout="constrained")
rj.plot.field(channel, flow[:, 2], label="pressure", ax=ax)
rj.plot.streamlines(channel, flow, ax=ax)
plt.savefig("flow.png")
"""

for page, more in ("docs/tutorial.md", ""), ("docs/heat.md", ""), ("README.md", FLOW):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join([*blocks, more]), {})
        for picture in Path().glob("*.png"):
            shutil.copy(picture, ROOT / "docs")

import re

import pytest

from rbfjax.__main__ import main
from rbfjax.demo import starfish


def test_demo_on_the_starfish(tmp_path, capsys):
    main(["demo", "--output", str(tmp_path / "plot.png")])
    printed = capsys.readouterr().out
    flat, best, _, stable, direct = map(float, re.findall(r"rms error (\S+)", printed))
    assert best < flat / 10 and stable < direct / 10
    assert "Converged" in printed and "stencils per second" in printed
    assert (tmp_path / "plot.png").stat().st_size > 10_000
    assert abs(len(starfish().nodes) - 363) < 10


def test_missing_and_unreadable_files(tmp_path):
    with pytest.raises(SystemExit, match="does not exist"):
        main(["demo", str(tmp_path / "none.msh")])
    (tmp_path / "bad.vtu").write_text("not a mesh")
    with pytest.raises(SystemExit, match="cannot parse.*Export"):
        main(["demo", str(tmp_path / "bad.vtu")])

"""The program that draws the figures. CI runs the figures themselves with `--quick`."""

import ast
import csv
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from experiments.paper import __main__ as program
from experiments.paper.drawing import panels
from experiments.paper.result import Result

ROOT = Path(__file__).parents[2]


def use_figure(monkeypatch, finding=0.5, holds=True):
    """Make figure 1 a small one that needs no compiling."""
    figure, (panel,) = panels("A line")
    panel.plot([0, 1])
    table = {"row": np.array(["a", "b"])[:, None], "x": np.array([0.25, 1e-30])}
    result = Result(figure, table, {"half, or so": finding}, {"the line rises": holds})
    monkeypatch.setitem(program.FIGURES, "1", lambda quick: result)


def rows(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def test_a_figure_is_saved_with_its_numbers(monkeypatch, tmp_path):
    use_figure(monkeypatch)
    out = tmp_path / "new" / "folder"
    program.main(["--out", str(out), "1"])
    assert imread(out / "figure_01.png").std() > 0
    expected = [["row", "x"], ["a", "0.25"], ["a", "1e-30"], ["b", "0.25"], ["b", "1e-30"]]
    assert rows(out / "figure_01.csv") == expected
    assert rows(out / "figure_01_findings.csv") == [["finding", "value"], ["half, or so", "0.5"]]


def test_a_failed_check_fails_the_run(monkeypatch, tmp_path):
    use_figure(monkeypatch, holds=False)
    with pytest.raises(SystemExit, match="Figure 1: the line rises"):
        program.main(["--out", str(tmp_path), "1"])


def test_a_nan_finding_is_not_saved(monkeypatch, tmp_path):
    use_figure(monkeypatch, finding=np.nan)
    with pytest.raises(FloatingPointError, match="half, or so"):
        program.main(["--out", str(tmp_path), "1"])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["14"], "no FIGURE '14': choose from 1, 2"), (["--out", __file__], "--out must be a dir")],
)
def test_wrong_arguments_are_refused(arguments, message, capsys):
    with pytest.raises(SystemExit):
        program.main(arguments)
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("name", program.FIGURES)
def test_the_manual_shows_every_figure(name):
    picture = f"figures/paper/figure_{name:0>2}.png"
    assert f"]({picture})" in (ROOT / "docs/paper.md").read_text(encoding="utf-8")
    assert (ROOT / "docs" / picture).exists()


def test_figures_import_nothing_private():
    imported = {
        f"{getattr(node, 'module', '')}.{alias.name}"
        for path in ROOT.glob("experiments/paper/*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    assert "jaxoutage.quadform" in imported
    assert not [name for name in imported if "._" in name]

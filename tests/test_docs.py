"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import re
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import scipy.io
from problems import complex_normal, slow_but

import jaxoutage as jo

ROOT = Path(__file__).parents[1]
PAGES = {str(p.relative_to(ROOT)): p for p in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", text(name), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", slow_but(filter(examples, PAGES), "README.md"))
def test_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(jo, "configure", lambda: None)  # it would change every later test
    scipy.io.savemat("office.mat", {"H": complex_normal(np.random.default_rng(0), 2, 2, 3, 3, 16)})
    namespace = {}
    for example in examples(name):
        exec(compile(example, name, "exec"), namespace)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text(name)):
        path = PAGES[name].parent / (target or PAGES[name].name)
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]
            assert anchor in slugs, f"{target}#{anchor}"


def test_the_reference_names_everything_public():
    rows = re.findall(r"^\| (.*?) \|", text("docs/reference.md"), re.MULTILINE)
    listed = {name for first_cell in rows for name in re.findall(r"`([\w.]+)[`(]", first_cell)}
    modules = {"quadform": jo.quadform, "sphere": jo.sphere, "plot": jo.plot}
    public = {f"{prefix}.{name}" for prefix, module in modules.items() for name in module.__all__}
    assert (public | set(jo.__all__) - set(modules)) - listed == set()

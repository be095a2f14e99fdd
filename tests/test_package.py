"""What the package promises as a whole: light imports and one-way layers."""

import ast
import collections
import graphlib
import subprocess
import sys
from pathlib import Path

import jaxoutage as jo

LAYERS = [
    {"_runtime"},
    {"_numerics"},
    {"quadform", "_optimize", "_minimize"},
    {"_laws"},
    {"_model"},
    {"_outage"},
    {"_design"},
    {"sphere", "_files"},
    {"_sweep"},
    {"plot"},
    {"_cli"},
    {"__init__", "__main__"},
]


def test_importing_loads_no_extra_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
from jaxoutage import *
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"xarray", "h5py", "h5netcdf", "matplotlib", "tqdm"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_names_are_imported_when_first_used():
    script = """
import sys, jaxoutage
assert not {"jax", "numpy"} & set(sys.modules)
assert set(jaxoutage.__all__) <= set(dir(jaxoutage)) and not hasattr(jaxoutage, "nothing")
assert jaxoutage.quadform.sf and "jaxoutage._design" not in sys.modules
import jaxoutage.plot
assert jaxoutage.plot.rate and callable(jaxoutage.sweep)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_type_checkers_see_the_same_names():
    stub = ast.parse(Path(jo.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    assert sorted(ast.literal_eval(stub.body[-1].value)) == jo.__all__


def imports():
    """For each module, those of the package that it imports anywhere, even only for types."""
    package = Path(jo.__file__).parent
    paths = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }
    found = {}
    for module, path in paths.items():
        names = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.level, path
                names += [f"{node.module}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
        assert not any(name.startswith("jax._src") for name in names), path
        ours = [tuple(name.split(".")[1:]) for name in names if name.startswith("jaxoutage.")]
        found[module] = {
            next(m for m in (n, (*n, "__init__"), n[:-1], (*n[:-1], "__init__")) if m in paths)
            for n in ours
        }
    return found


def test_imports_run_down_the_layers():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    for module, others in imports().items():
        for other in others:
            is_allowed = other[0] == module[0] or depth[other[0]] < depth[module[0]]
            assert is_allowed, (module, other)
            if other[0] == "quadform" and module[0] != "quadform":
                assert other[1] == "_core", (module, other)


def test_the_optimizers_know_nothing_of_radios():
    for module, others in imports().items():
        if module[0] in ("_optimize", "_minimize"):
            assert {other[0] for other in others} <= {"_runtime", "_numerics", module[0]}, module


def test_no_folder_has_a_cycle_among_its_files_and_folders():
    entries = collections.defaultdict(set)
    for module, others in imports().items():
        for other in others - {module}:
            shared = next(n for n in range(len(module)) if module[n] != other[n])
            entries[module[: shared + 1]].add(other[: shared + 1])
    graphlib.TopologicalSorter(entries).prepare()

"""What the package promises as a whole: light imports and one-way layers."""

import ast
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
    {"_design", "sphere"},
    {"_files"},
    {"_sweep"},
    {"plot"},
    {"_cli", "__init__", "__main__"},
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


def test_imports_run_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    package = Path(jo.__file__).parent
    for path in package.rglob("*.py"):
        own = depth[path.relative_to(package).parts[0].removesuffix(".py")]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("jax._src"), path
                if node.module.startswith("jaxoutage."):
                    assert depth[node.module.split(".")[1]] <= own, (path, node.module)

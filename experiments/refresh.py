"""Redraw the manual's figures and run the notebooks again, keeping what they show."""

import argparse
import subprocess
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from experiments.paper.__main__ import main as draw_figures

ROOT = Path(__file__).parents[1]


def run_notebook(path: Path) -> None:
    """Execute `path` in place, leaving out what depends on the machine or the moment."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False, coalesce_streams=True).execute()
    for cell in notebook.cells:
        if cell.cell_type == "code":
            # Warnings and logs name local paths, so they are shown here and not stored.
            for output in cell.outputs:
                if output.get("name") == "stderr":
                    print(output.text, end="")
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.refresh", description=__doc__)
    parser.add_argument("--only", choices=("figures", "notebooks"), help="default: both")
    only = parser.parse_args().only
    if only != "figures":
        for path in sorted(ROOT.glob("notebooks/*.ipynb")):
            start = time.perf_counter()
            run_notebook(path)
            print(f"{path.relative_to(ROOT)} ({time.perf_counter() - start:.0f} s)", flush=True)
    if only != "notebooks":
        draw_figures(["--out", str(ROOT / "docs/figures/paper")])
        # These configure JAX before JAX starts, and so each needs a process of its own.
        for name in ("gallery", "gallery.robust", "massive_mimo"):
            folder = str(ROOT / "docs/figures" / name.split(".")[0])
            command = [sys.executable, "-m", f"experiments.{name}", "--out", folder]
            subprocess.run(command, check=True)


if __name__ == "__main__":
    main()

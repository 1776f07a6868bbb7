"""Execute the notebooks: python notebooks/execute.py [--store] [notebook ...]."""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent


def execute(path: Path, store: bool) -> Path:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=900, record_timing=False).execute()
    if store:
        # What a long wait says depends on the machine.
        for cell in filter(lambda cell: cell.cell_type == "code", notebook.cells):
            cell.outputs = [
                o for o in cell.outputs if not o.get("text", "").startswith("pbnf_jax:")
            ]
        nbformat.write(notebook, path)
    return path


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the new outputs and figures")
    options = parser.parse_args()
    # The kernel must be this environment's Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with ProcessPoolExecutor(2) as pool:
        for path in pool.map(execute, options.paths, [options.store] * len(options.paths)):
            print(f"{path.name} ran", flush=True)

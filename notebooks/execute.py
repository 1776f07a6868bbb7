"""Execute the notebooks: python notebooks/execute.py [--store] [notebook ...]."""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(HERE.glob("*.ipynb")))
    parser.add_argument("--store", action="store_true", help="keep the new outputs and figures")
    options = parser.parse_args()
    # The kernel must be this environment's Python.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in options.paths:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=900, record_timing=False).execute()
        if options.store:
            nbformat.write(notebook, path)
        print(f"{path.name} ran", flush=True)

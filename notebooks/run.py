"""Runs the notebooks again, and saves them with their outputs."""

from pathlib import Path

import nbclient
import nbformat

for path in sorted(Path(__file__).parent.glob("*.ipynb")):
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        cell.metadata.clear()
    nbformat.write(nbclient.execute(notebook, str(path.parent), record_timing=False), path)

"""Run the notebooks, or those that are named, and save them with their outputs."""

import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False)
        here = f"{Path(folder).resolve()}/"
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if "outputs" in cell:  # A finished progress bar leaves an empty one.
            cell.outputs = [o for o in cell.outputs if "data" not in o or any(o.data.values())]
    path.write_text(nbformat.writes(notebook).replace(here, "") + "\n")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        run(path)

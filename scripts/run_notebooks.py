"""Run the notebooks, or those that are named, and save them with their outputs."""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbclient
import nbformat
from PIL import Image

FOLDER = Path(__file__).parents[1] / "notebooks"


def smaller(encoded):
    """A picture in 128 colours."""
    picture = Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGB")
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(
        file := io.BytesIO(), "png", optimize=True
    )
    return base64.b64encode(file.getvalue()).decode()


def run(path):
    notebook = nbformat.read(path, 4)
    with tempfile.TemporaryDirectory() as folder:
        nbclient.execute(notebook, cwd=folder, record_timing=False)
        here = f"{Path(folder).resolve()}/"
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if "outputs" in cell:  # A finished progress bar leaves an empty one.
            cell.outputs = [o for o in cell.outputs if "data" not in o or any(o.data.values())]
        for output in cell.get("outputs", []):
            if "image/png" in output.get("data", {}):
                output.data["image/png"] = smaller(output.data["image/png"])
    path.write_text(nbformat.writes(notebook).replace(here, "") + "\n")


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:] or sorted(FOLDER.glob("*.ipynb"))):
        run(path)

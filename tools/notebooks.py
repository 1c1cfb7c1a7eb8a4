"""python -m tools.notebooks [NOTEBOOK ...]: run notebooks at full size, and save them with their results."""

import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient


def main(paths):
    for path in paths or sorted(Path(__file__).parents[1].glob("notebooks/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(
                notebook, timeout=None, record_timing=False, resources={"metadata": {"path": folder}}
            ).execute()
        for cell in notebook.cells:
            for output in [each for each in cell.get("outputs", ()) if each.get("name") == "stderr"]:
                print(f"{Path(path).name}: {output.text}", file=sys.stderr)
                cell.outputs.remove(output)
        nbformat.write(notebook, path)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Reruns the notebooks: `python tools/run_notebooks.py [--small] [name ...]`.

A full run stores their outputs and redraws the manual's figures. A small one only checks them.
"""

import argparse
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from tqdm import tqdm

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path: Path, store: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    with tqdm(total=len(notebook.cells), desc=path.stem, unit="cell") as bar:
        NotebookClient(
            notebook,
            timeout=3600,
            record_timing=False,
            coalesce_streams=True,
            resources={"metadata": {"path": FOLDER}},
            on_cell_start=lambda **_: bar.update(),
        ).execute()
    # Warnings name local paths, so they are shown here instead of being stored.
    for cell in notebook.cells:
        for output in [x for x in cell.get("outputs", []) if x.get("name") == "stderr"]:
            print(output.text, file=sys.stderr)
            cell.outputs.remove(output)
    if store:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=sorted(p.stem for p in FOLDER.glob("*.ipynb")))
    parser.add_argument("--small", action="store_true")
    options = parser.parse_args()
    if options.small:
        os.environ["JAXTRUNC_SMALL"] = "1"
    for name in options.names:
        run(FOLDER / f"{name}.ipynb", store=not options.small)

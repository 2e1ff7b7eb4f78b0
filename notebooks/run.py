"""Execute the notebooks in place: python notebooks/run.py [name ...]. A cell that raises stops the run."""

import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
# A warning starts with the path of the file that raised it, and ends with that line of code.
_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(  .*\n)?", re.MULTILINE)


def run(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1200, kernel_name="python3", record_timing=False).execute(cwd=FOLDER)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = _WARNING.sub(r"\1", output.text)
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


if __name__ == "__main__":
    chosen = [
        path for path in sorted(FOLDER.glob("*.ipynb")) if any(n in path.stem for n in sys.argv[1:] or [""])
    ]
    if not chosen:
        sys.exit(f"No notebook has any of {', '.join(sys.argv[1:])} in its name.")
    for path in chosen:
        print(path.name, flush=True)
        run(path)

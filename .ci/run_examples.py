"""Execute the README's example, and every tutorial whose data are in the folder `NSF_DATA`.

Nothing is downloaded. With `--save`, the tutorials' stored outputs are renewed. A tutorial that reads an instrument's
folder, and not `nsf.datasets`, names it in its metadata as `"nsf": {"folder": ...}`.
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError

ROOT = Path(__file__).parents[1]
# Always set, because that is what keeps nsf.datasets from downloading.
os.environ["NSF_DATA"] = str(Path(os.environ.get("NSF_DATA") or "data").resolve())

with tempfile.TemporaryDirectory() as scratch:
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    subprocess.run([sys.executable, "-c", example], cwd=scratch, env=os.environ | {"MPLBACKEND": "agg"}, check=True)
    print("README.md: ran")
    os.environ.pop("MPLBACKEND", None)  # it would keep figures out of the notebooks
    for path in sorted(ROOT.glob("tutorials/*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        folder = notebook.metadata.get("nsf", {}).get("folder")
        if folder and not Path(os.environ["NSF_DATA"], folder).is_dir():
            print(f"{path.name}: skipped, because {folder} is not in {os.environ['NSF_DATA']}")
            continue
        client = NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": scratch}})
        try:
            client.execute()
        except CellExecutionError as error:
            if "which NSF_DATA names" not in error.evalue:
                raise
            print(f"{path.name}: skipped, because {error.evalue.partition(', which NSF_DATA')[0]}")
            continue
        if "--save" in sys.argv:
            for cell in notebook.cells:  # other libraries' warnings hold the paths of the machine
                if cell.cell_type == "code":
                    cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
            nbformat.write(notebook, path)
        print(f"{path.name}: ran")

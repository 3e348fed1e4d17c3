"""Write the public interface of the installed version. Run it once for a release; older files never change.

PYTHONPATH=tests python tests/data/record_release.py
"""

import json
from pathlib import Path

import interface
import matplotlib.pyplot as plt

import nsf

path = Path(__file__).with_name(f"release_{nsf.__version__}.json")
if path.exists():
    raise SystemExit(f"{path} exists, and released interfaces do not change.")
plt.switch_backend("agg")
record = {
    "names": {
        name: interface.signature(name) | {"results": interface.results(name)} for name in interface.public_names()
    },
    "commands": interface.commands(),
    "extras": interface.extras(),
}
path.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")

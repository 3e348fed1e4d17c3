"""Record today's names, arguments, slots and flags.

PYTHONPATH=tests python tests/data/record_interface.py
"""

import json

import interface
import matplotlib.pyplot as plt

plt.switch_backend("agg")
names = interface.public_names()
record = {
    "signatures": {name: interface.signature(name) for name in names},
    "flags": interface.flags(),
    "extras": interface.extras(),
    "results": {name: interface.results(name) for name in names if name not in interface.NEED_FILES},
}
interface.RECORD.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")

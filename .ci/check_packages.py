"""The wheel holds the package and its metadata, and the sdist also the tests. Nothing else."""

import re
import sys
import tarfile
import zipfile
from pathlib import Path

folder = Path(sys.argv[1])
with zipfile.ZipFile(next(folder.glob("*.whl"))) as wheel, tarfile.open(next(folder.glob("*.tar.gz"))) as sdist:
    in_wheel, in_sdist = wheel.namelist(), [name.partition("/")[2] for name in sdist.getnames()]

PACKAGE = r"nsf/(.*\.py|py\.typed|_report/page\.(html|css|js))"
TESTS = r"tests/(.*\.py|data/((format|release)_.*|interface\.json))"
TOP = r"README\.md|CHANGELOG\.md|LICENSE|CITATION\.cff|PKG-INFO|pyproject\.toml|\.gitignore"
extra = [name for name in in_wheel if not re.fullmatch(rf"{PACKAGE}|nsf-.*\.dist-info/.*", name)]
extra += [name for name in in_sdist if not re.fullmatch(rf"src/{PACKAGE}|{TESTS}|{TOP}", name)]
if extra or "nsf/py.typed" not in in_wheel:
    sys.exit(f"The packages lack py.typed, or hold what they should not: {extra}")

"""The lists of features and of barcodes beside a Matrix Market file."""

import csv
import re
from itertools import islice, zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders, join

_EXTENSIONS = ("tsv", "txt", "csv")  # the vendor's first
_MOST_COLUMNS = 20  # that are read
_DELIMITERS = {"\t": "\t", ",": ",", ";": ";", '" "': " "}  # by their sign in a line; a bare space may be in a name
_HEADING = re.compile(r"|x|v?\d|(cell.?|spot.?)?(barcode|id)s?|(gene|feature)?.?(id|name|symbol)?s?", re.IGNORECASE)


def find(matrix: Path, *stems: str) -> Path:
    """The list that is named like the matrix, or else the only one that no other matrix has: GEO shares some."""
    found = [(_owner(path, stem), path) for stem in stems for path in folders.find(matrix.parent, stem, *_EXTENSIONS)]
    if own := [path for owner, path in found if owner == _owner(matrix, "matrix")]:
        return own[0]
    owners = {_owner(path, "matrix") for path in folders.find(matrix.parent, "matrix", "mtx")}
    if len(shared := {owner: path for owner, path in reversed(found) if owner not in owners}) == 1:
        (path,) = shared.values()
        options.tell(f"{matrix.name} has no list of {stems[0]} of its own name, so nsf reads {path}.")
        return path
    names = options.listing(path.name for _, path in found)
    cure = f"It has {names}: name the right one like the matrix." if found else "Copy it there."
    raise FileNotFoundError(f"{matrix.parent} has {matrix.name} but not its {stems[0]}.tsv.gz. {cure}")


def read(path: Path, n_rows: int) -> pd.DataFrame:
    """Its columns, without the header and the row numbers that pandas or R may have added to the matrix's `n_rows`."""
    with text.opened(path) as stream:
        lines = list(filter(str.strip, (content := stream.read()).split("\n")))
    delimiter = next((each for sign, each in _DELIMITERS.items() if all(sign in line for line in lines[1:20])), "\t")
    is_bare = delimiter not in content and '"' not in content  # as millions of barcodes are
    with folders.reading(path, "a list"):
        fields = [lines] if is_bare else zip_longest(*csv.reader(lines, delimiter=delimiter), fillvalue="")
        rows = pd.DataFrame(dict(enumerate(np.fromiter(each, object) for each in islice(fields, _MOST_COLUMNS))))
    if len(rows) == n_rows + 1 and _HEADING.fullmatch(rows.iloc[0, 0]):
        rows = rows[1:]
    while len(rows) and rows.shape[1] > 1 and join.numbers_rows(rows.iloc[:, 0]):
        rows = rows.iloc[:, 1:]
    return rows


def _owner(path: Path, stem: str) -> tuple[str, str]:
    """What its name has before and after the stem."""
    before, _, after = re.sub(r"\.\w{3}(\.gz)?$", "", path.name.lower()).rpartition(stem)
    return before, after

"""The lists of features and of barcodes beside a Matrix Market file."""

import re
from itertools import islice
from pathlib import Path

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders

_EXTENSIONS = ("tsv", "txt", "csv")  # the vendor's first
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


def read(path: Path, n_rows: int) -> list[list[str]]:
    """Its rows, without the header and the row numbers that pandas or R may have added to the matrix's `n_rows`."""
    head = [line for _, line in islice(text.lines(path, quiet=True), 1, 20) if line.strip()]
    fitting = (delimiter for sign, delimiter in _DELIMITERS.items() if all(sign in line for line in head))
    rows = list(text.tab_rows(path, next(fitting, "\t")))
    if len(rows) == n_rows + 1 and _HEADING.fullmatch(rows[0][0]):
        del rows[0]
    while rows and any(all(row[0] == str(i) and row[1:] for i, row in enumerate(rows, start)) for start in (0, 1)):
        rows = [row[1:] for row in rows]
    return rows


def _owner(path: Path, stem: str) -> tuple[str, str]:
    """What its name has before and after the stem."""
    before, _, after = re.sub(r"\.\w{3}(\.gz)?$", "", path.name.lower()).rpartition(stem)
    return before, after

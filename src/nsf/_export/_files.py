"""Files that are yet to be written, and their names."""

import re
from collections.abc import Callable, Iterable
from itertools import count
from pathlib import Path
from unicodedata import normalize
from urllib.parse import quote

Files = dict[str, Callable[[Path], object]]
"""By its place in the folder, what writes each."""

_RESERVED = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*%]')  # on some file system; and % itself, so that no two names meet
_LONGEST = 150  # bytes of a section's name in a file's


def endings(sections: Iterable[str]) -> list[str]:
    """For each section, the end of its files' names. A lone one needs none.

    What a file's name cannot have is spelled as in a web address. Some file systems ignore case, so a repeat gets a
    number.
    """
    found: dict[str, str] = {}
    for name in sections:
        text = _RESERVED.sub(lambda letter: quote(letter[0], safe=""), name)
        text = text.encode(errors="backslashreplace")[:_LONGEST].decode(errors="ignore")
        ending = next(each for n in count(1) if _folded(each := f"_{text}" + f"_{n}" * (n > 1)) not in found)
        found[_folded(ending)] = ending
    return list(found.values()) if len(found) > 1 else [""]


def _folded(name: str) -> str:
    return normalize("NFC", name).casefold()

"""A file's bytes and its text, packed with gzip or not, within the limits on what a file may claim."""

import gzip
import io
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from nsf._adata.common import options
from nsf._core.runtime import memory

LONGEST_LINE = 2**24  # bytes; a header of 60,000 genes has a sixteenth of that
_MOST_GROWTH, _ANY_GROWTH = 300, 2**26  # tables of nearly all zeros unpack to 100 times their size
_START = 2**16  # bytes, which hold any file's first lines
_NOT_ASCII = bytes(range(128, 256))


@contextmanager
def unpacked(path: Path) -> Iterator[Any]:
    """A file's bytes as a stream, through gzip if they are packed, whatever its name."""
    with path.open("rb") as stream:
        try:
            yield gzip.GzipFile(fileobj=stream) if stream.peek(2).startswith(b"\x1f\x8b") else stream
        except (gzip.BadGzipFile, EOFError, zlib.error) as error:
            raise ValueError(f"{path} is a damaged gzip file ({error}). Download it again.") from error


def blocks(path: Path) -> Iterator[bytes]:
    """Those bytes, in pieces of the longest line."""
    with unpacked(path) as stream:
        while block := stream.read(LONGEST_LINE):
            yield block
            if stream.tell() > _ANY_GROWTH + _MOST_GROWTH * path.stat().st_size:
                raise ValueError(
                    f"{path} unpacks to over {_MOST_GROWTH} times its size, as no instrument's data do. Download it "
                    "again or, if it is sound, unpack it."
                )


def require_memory(path: Path, n_bytes: float) -> None:
    """Refuse a file that would take more than there is."""
    memory.require(n_bytes, f"Reading {path}", "Check that the file is sound, or use a machine with more memory.")


def content(path: Path) -> bytes:
    """All of them."""
    require_memory(path, 2 * sum(map(len, blocks(path))))
    return b"".join(blocks(path))


@contextmanager
def seekable(path: Path) -> Iterator[Path]:
    """The file, or an unpacked copy of it, for HDF5."""
    if path.suffix.lower() != ".gz":
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        with (plain := Path(folder, path.stem)).open("wb") as target:
            target.writelines(blocks(path))
        yield plain


def first_lines(path: Path) -> list[str]:
    """Only their ASCII, which tells a file's kind in any encoding."""
    with unpacked(path) as stream:
        return stream.read(_START).translate(None, b"\0" + _NOT_ASCII).decode().splitlines()


def encoding_of(path: Path) -> str:
    """The one that the file marks, or else UTF-8 or Windows-1252. This pass also refuses a line that is too long."""
    from bs4 import UnicodeDammit

    telling: list[bytes] = []  # from the first block that is not ASCII, whose last letter may end in the next
    has_nul = False
    for block in blocks(path):
        is_whole, has_nul = len(block) == LONGEST_LINE, has_nul or b"\0" in block
        if is_whole and b"\n" not in block and b"\r" not in block:
            raise ValueError(f"{path} has a line of over {LONGEST_LINE >> 20} MB, so it is damaged. Copy it again.")
        if len(telling) == 1 or not (telling or block.isascii()):
            telling.append(block.rstrip(_NOT_ASCII) if telling and is_whole else block)
    sample = b"".join(telling) or b" "
    encoding = UnicodeDammit(sample, user_encodings=["utf-8", "windows-1252"]).original_encoding or "utf-8"
    if has_nul and not encoding.startswith(("utf-16", "utf-32")):
        raise ValueError(f"{path} has NUL bytes. Copy it again or, if it is UTF-16 with no mark, save it as UTF-8.")
    if not encoding.startswith("utf"):
        options.tell(f"{path} is not UTF-8, so nsf reads it as {encoding}. Check accents in names.")
    return {"utf-8": "utf-8-sig"}.get(encoding, encoding.removesuffix("le").removesuffix("be"))  # these drop the mark


@contextmanager
def opened(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """A file's text, with any line ends."""
    with unpacked(path) as stream, io.TextIOWrapper(stream, encoding or encoding_of(path)) as decoded:
        try:
            yield decoded
        except UnicodeDecodeError as error:
            raise ValueError(f"{path} is not text in one encoding ({error}). Save it as UTF-8.") from error

"""A sample's files, under the vendor's names or with the sample's name around them, as downloads have them."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from nsf._adata.common import options

TEXT = ("csv", "tsv", "txt")

_VENDORS_WORDS = re.compile(
    r"""(filtered|raw)[_.-](feature_(bc|cell)_)?matrix | cell_feature_matrix | matrix | spatial
    | (aggr_)?tissue_positions(_list)? | tissue_(hi|low)res_image | scalefactors_json | cell_segmentations | cells
    | aggregation | cell_by_gene | cell_metadata | (exprmat|metadata)_file
    | \.(h5|mtx|csv|tsv|txt|parquet|png|jpg|(geo)?json|gz)\b""",
    re.VERBOSE | re.IGNORECASE,
)


@dataclass(frozen=True)
class CountsFile:
    """A file of counts, from which its other files are found."""

    counts: Path
    is_alone: bool  # whether no other sample's counts lie beside it

    @property
    def folder(self) -> Path:
        """Where the counts are."""
        return self.counts.parent

    @property
    def name(self) -> str:
        """What the name of the counts has besides the vendor's words."""
        return sample_name(self.counts.name)

    def pick(self, candidates: Iterable[Path]) -> Path | None:
        """The first that is this sample's. Never another's, since barcodes are the same on every slide."""
        named: dict[str, Path] = {}
        for path in candidates:
            outer = "" if path.parent == self.folder else sample_name(path.parent.name)
            named.setdefault((sample_name(path.name) or outer).lower(), path)
        if self.name.lower() in named:
            return named[self.name.lower()]
        is_certain = self.is_alone and len(named) == 1 and (not self.name or "" in named)
        return next(iter(named.values())) if is_certain else None

    def need(self, candidates: list[Path], expected: str) -> Path:
        """`pick`, or an error that says what is missing."""
        if (path := self.pick(candidates)) is not None:
            return path
        names = options.listing(path.name for path in candidates)
        cure = f"It has {names}: name the right one like the counts." if candidates else "Copy or unpack it there."
        raise FileNotFoundError(f"{self.folder} has {self.counts.name} but not its {expected}. {cure}")


def entries(folder: Path) -> list[Path]:
    """What is in a folder, if it is one, without hidden files and broken links."""
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    return [path for path in paths if not path.name.startswith((".", "~$")) and path.exists()]


def find(folder: Path, stem: str, *extensions: str) -> list[Path]:
    """Files with the stem among the words of their name, packed or not, in the order of the extensions."""
    patterns = [rf"(.*[_. -])?{stem}([_ -].*)?\.{extension}(\.gz)?" for extension in extensions]
    paths = [path for path in entries(folder) if path.is_file()]
    return [path for pattern in patterns for path in paths if re.fullmatch(pattern, path.name, re.IGNORECASE)]


def find_folders(folder: Path, stem: str) -> list[Path]:
    """Folders whose name ends in the stem."""
    return [path for path in entries(folder) if path.name.lower().endswith(stem) and path.is_dir()]


def sample_name(file_name: str) -> str:
    """What a name has besides the vendor's words."""
    return re.sub(r"[_. -]{2,}", "_", _VENDORS_WORDS.sub("", file_name)).strip("_. -")


def only(found: list[Path], folder: Path) -> Path | None:
    """What was found in a folder, which must not be several samples."""
    if len(found) > 1:
        names = options.listing(str(path.relative_to(folder)) for path in found)
        raise ValueError(f"{folder} has several samples: {names}. Give one of these as the input.")
    return found[0] if found else None


def by_sample(paths: Iterable[Path]) -> dict[str, Path]:
    """The first file of each sample."""
    first: dict[str, Path] = {}
    for path in paths:
        first.setdefault(sample_name(path.name), path)
    return first


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in a library's errors, which are of many types and seldom do."""
    try:
        yield
    except MemoryError as error:
        if path.name not in str(error):
            raise MemoryError(f"{path} does not fit in memory ({error}). Check that the file is sound.") from error
        raise
    except Exception as error:
        cure = "Check that it is one, and copy it again if it was cut short."
        raise ValueError(f"{path} could not be read as {kind}: {str(error).rstrip('.')}. {cure}") from error


def find_spatial(folder: Path, stem: str, *extensions: str) -> list[Path]:
    """`find`, in Space Ranger's spatial/ and then in the folder itself."""
    places = [*find_folders(folder, "spatial"), folder]
    return [path for place in places for path in find(place, stem, *extensions)]

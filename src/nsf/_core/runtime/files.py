"""Writing files so that a crash never leaves half of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place if all goes well."""
    path = path.resolve()
    temporary = path.with_name(f".nsf-{os.urandom(6).hex()}{path.suffix}")
    try:
        yield temporary
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: Path) -> None:
    """Refuse a path that `replacing` could not write, before there is anything to lose."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it, or choose another path.")
    probe = path.with_name(f".nsf-{os.urandom(6).hex()}")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise PermissionError(f"Cannot write in {path.parent} ({error.strerror}). Choose another folder.") from error

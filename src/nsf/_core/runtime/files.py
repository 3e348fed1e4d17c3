"""Writing files so that a crash never leaves half of one."""

import hashlib
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place, its group and its permissions if all goes well."""
    path = path.resolve()
    temporary = _temporary(path)
    try:
        for leftover in path.parent.glob(f"{_prefix(path)}*"):  # of a writer that was killed
            with suppress(OSError):
                leftover.unlink()
        if path.exists():
            temporary.touch(0o600)  # until it is known who else may read it
        yield temporary
        with suppress(OSError, AttributeError):  # no old file, a group that is not ours to give, or Windows
            os.chown(temporary, -1, path.stat().st_gid)
        with suppress(OSError):  # no old file, or a file system without permissions
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path} could not be written ({error.strerror or error}).") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_writable(path: Path) -> None:
    """Refuse a path that `replacing` could not write, before there is anything to lose."""
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    link = f", to which {path} leads," * (target != path)
    if target.is_symlink():
        raise OSError(f"{path} is a link that leads in a circle. Remove it, or choose another path.")
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Name a file.")
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a device or a pipe. Name a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent}{link} does not exist. Create it, or choose another path.")
    probe = _temporary(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise PermissionError(f"Cannot write in {target.parent} ({error.strerror}). Choose another folder.") from error


def _prefix(path: Path) -> str:
    """Of the temporary files for this path. Its own name may be as long as a name can be."""
    return f".nsf-{hashlib.sha256(os.fsencode(path.name)).hexdigest()[:12]}-"


def _temporary(path: Path) -> Path:
    return path.with_name(f"{_prefix(path)}{os.urandom(4).hex()}{path.suffix}")

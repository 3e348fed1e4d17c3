"""Writing files so that a crash never leaves half of one."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path beside `path`, which takes its place, its permissions and its group if all goes well."""
    path = path.resolve()
    try:
        with TemporaryDirectory(prefix=".nsf-", dir=path.parent) as folder:
            yield (temporary := Path(folder, path.name))
            with suppress(OSError, AttributeError):  # no old file, a group that is not ours to give, or Windows
                shutil.copymode(path, temporary)
                os.chown(temporary, -1, path.stat().st_gid)
            temporary.replace(path)
    except OSError as error:
        raise OSError(f"{path} could not be written ({error.strerror or error}).") from error


def check_writable(path: Path) -> None:
    """Refuse a path that `replacing` could not write, before there is anything to lose."""
    target = Path(os.path.realpath(path)) if path.is_symlink() else path
    if target.is_symlink() or (target.exists() and not target.is_file()):
        raise OSError(f"{path} is a folder, a device, a pipe or a link that leads in a circle. Name a file.")
    if not target.parent.is_dir():
        link = f", to which {path} leads," * (target != path)
        raise FileNotFoundError(f"The folder {target.parent}{link} does not exist. Create it, or choose another path.")
    try:
        TemporaryDirectory(dir=target.parent).cleanup()
    except OSError as error:
        raise PermissionError(f"Cannot write in {target.parent} ({error.strerror}). Choose another folder.") from error

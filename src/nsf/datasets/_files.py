"""Public files: from the folder `NSF_DATA` if that is set, and else downloaded once into the user's cache."""

import os
from pathlib import Path


def local(name: str) -> Path | None:
    """The file in `NSF_DATA`, or `None` if that is not set. Nothing is downloaded while it is."""
    if not (folder := os.environ.get("NSF_DATA")):
        return None
    if not (path := Path(folder).expanduser() / name).is_file():
        raise FileNotFoundError(f"{name} is not in {folder}, which NSF_DATA names. Unset that to download the data.")
    return path


def download(url: str, checksum: str | None, name: str) -> Path:
    """The file under this name in the cache. It is fetched if it is not there or has another checksum."""
    import pooch

    path = Path(pooch.os_cache("nsf")) / name
    try:
        pooch.retrieve(url, checksum, path.name, path.parent)
    except ValueError as error:
        raise OSError(f"{url} did not give the expected file. Try again, or from another network. {error}") from error
    except OSError as error:
        raise OSError(f"Could not download {url}. Try again, or save it yourself as {path}. {error}") from error
    return path

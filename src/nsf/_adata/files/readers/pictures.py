"""Space Ranger's images and scale factors, as `uns["spatial"]` has them. A fit needs none."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders


def read(sample: folders.CountsFile) -> dict[str, Any]:
    """Whichever there are."""
    from PIL import Image

    # The bins of Visium HD only link to the run's images, and links get lost in copying.
    outer = sample.folder.resolve().parent
    places = [sample.folder, *([outer.parent] if outer.name.endswith("binned_outputs") else [])]
    pictures: dict[str, Any] = {"images": {}}
    for size in ("hires", "lowres"):
        found = [path for at in places for path in folders.find_spatial(at, f"tissue_{size}_image", "png", "jpg")]
        if path := sample.pick(found):
            with optional(path, "an image"), text.unpacked(path) as stream:
                pictures["images"][size] = np.asarray(Image.open(stream))
    if path := sample.pick(folders.find_spatial(sample.folder, "scalefactors_json", "json")):
        with optional(path, "a JSON file"):
            pictures["scalefactors"] = {k: v for k, v in json.loads(text.content(path)).items() if v is not None}
    return pictures


@contextmanager
def optional(path: Path, kind: str) -> Iterator[None]:
    """A fault in such a file is only told."""
    try:
        with folders.reading(path, kind):
            yield
    except ValueError as error:
        options.tell(f"{error} The fit does not need it.")

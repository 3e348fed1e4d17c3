"""Space Ranger's images and scale factors, as `uns["spatial"]` has them. A fit needs none."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nsf._adata.common import options
from nsf._adata.files import text
from nsf._adata.files.readers import folders


def read(sample: folders.Sample) -> dict[str, Any]:
    """Whichever there are."""
    # The bins of Visium HD only link to the run's images, and links get lost in copying.
    outer = sample.folder.resolve().parent
    places = [sample.folder, *([outer.parent] if outer.name.endswith("binned_outputs") else [])]
    pictures: dict[str, Any] = {"images": {}}
    for size in ("hires", "lowres"):
        found = (
            path for folder in places for path in folders.find_spatial(folder, f"tissue_{size}_image", "png", "jpg")
        )
        if (image := _if_readable(sample.pick(found), _read_image)) is not None:
            pictures["images"][size] = image
    path = sample.pick(folders.find_spatial(sample.folder, "scalefactors_json", "json"))
    if (factors := _if_readable(path, _read_scale_factors)) is not None:
        pictures["scalefactors"] = factors
    return pictures


def _if_readable(path: Path | None, load: Callable[[Path], Any]) -> Any:
    try:
        return None if path is None else load(path)
    except ValueError as error:
        options.tell(f"{error} The fit does not need it.")
        return None


def _read_image(path: Path) -> np.ndarray:
    from PIL import Image

    with folders.reading(path, "an image"), text.unpacked(path) as stream:
        return np.asarray(Image.open(stream))


def _read_scale_factors(path: Path) -> dict[str, Any]:
    with folders.reading(path, "a JSON file"):
        return {name: value for name, value in json.loads(text.content(path)).items() if value is not None}

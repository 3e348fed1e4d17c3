"""The files of Xenium Explorer, Loupe, QuPath and SpatialData."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any
from unicodedata import normalize
from urllib.parse import quote

import numpy as np
import pandas as pd

from nsf import get
from nsf._adata.common import frames, options
from nsf._adata.files.readers import xenium
from nsf._adata.inputs import centroids, coordinates
from nsf._adata.results import Result, labels
from nsf._core.runtime.arrays import by_code
from nsf._core.runtime.isolation import undisturbed
from nsf._export import _ids
from nsf.pl._palette import as_hex, of_labels

Writers = dict[str, Callable[[Path], object]]

_RESERVED = re.compile(r'[\x00-\x1f\x7f<>:"/\\|?*%]')  # on some file system; and % itself, so that no two names meet
_LONGEST = 150  # bytes of a section's name in a file's


def files(result: Result, pixel_size: float | None) -> Writers:
    """By its place in the folder, what writes each."""
    if not (groupings := {of: labels.read(result, of) for of in labels.present(result)}):
        return {}
    ids, is_named = _ids.read(result.adata), len(result.sections.names) > 1
    table = pd.DataFrame({of: own.rename_categories(frames.text(own.categories)) for of, own in groupings.items()})
    colors = {
        of: dict(zip(table[of].cat.categories, as_hex(of_labels(result, of, own)), strict=True))
        for of, own in groupings.items()
    }
    table, endings = table.set_axis(ids.names), _endings(result.sections.names) if is_named else [""]
    sections = {i: rows for i, rows in enumerate(by_code(result.sections.codes)) if len(rows)}
    parts = {endings[i]: table.iloc[rows].dropna(how="all") for i, rows in sections.items()}
    if repeated := [name for part in parts.values() for name in part.index[part.index.duplicated()][:1]]:
        raise ValueError(
            f"One section has the ID {repeated[0]!r} more than once, so a viewer could not tell whose label is whose. "
            "Fit with a `library_key` that keeps the instrument's runs apart, or export one run at a time."
        )
    if is_named and table.index.is_unique:  # the sections may be parts of one run
        parts[""] = table.dropna(how="all")

    found: Writers = {}
    for ending, part in parts.items():
        if ids.instrument != "Space Ranger":
            found |= {f"xenium_explorer/{of}{ending}.csv": partial(_for_explorer, part[of], colors[of]) for of in part}
        if ids.instrument != "Xenium":
            named = part.rename(columns=lambda of: f"{result.key}_{of[:-1]}")
            found[f"loupe/groups{ending}.csv"] = partial(named.to_csv, index_label="Barcode")
    if "domains" in groupings and _is_plane(result):
        pixel = pixel_size or _usual_pixel(result, ids)
        outlines = cache(lambda: get.outlines(result.adata, key=result.key))
        for i in sections:
            found[f"qupath/domains{endings[i]}.geojson"] = partial(
                _for_qupath, outlines, result.sections.names[i], colors["domains"], pixel
            )
        found["domains.zarr"] = partial(_for_spatialdata, outlines, result.key, pixel, is_named)
    return found


def _endings(names: Iterable[str], *, spelled: Callable[[str], str] | None = None) -> list[str]:
    """For each section, an end of a file's name. Some file systems ignore case, so a repeat gets a number."""
    found: dict[str, str] = {}
    for name in names:
        text = spelled(name) if spelled else _RESERVED.sub(lambda letter: quote(letter[0], safe=""), name)
        text = text.encode(errors="backslashreplace")[:_LONGEST].decode(errors="ignore")
        choices: Iterator[str] = (f"_{text}{f'_{n}' * (n > 1)}" for n in range(1, len(found) + 2))
        ending = next(each for each in choices if normalize("NFC", each).casefold() not in found)
        found[normalize("NFC", ending).casefold()] = ending
    return list(found.values())


def _is_plane(result: Result) -> bool:
    return coordinates.present(result.adata, result.params["spatial_key"]) and result.coordinates().shape[1] > 1


def _usual_pixel(result: Result, ids: _ids.IDs) -> float:
    """Xenium's own coordinates are in µm. A SpatialData's centroids are in its coordinate system."""
    adata = result.adata
    if ids.instrument != "Xenium" or result.params["spatial_key"] != "spatial" or centroids.are_used(adata):
        return 1.0
    pixel = float(frames.loaded(adata.uns.get("xenium", {})).get("pixel_size", xenium.PIXEL_SIZE))
    options.tell(f"The outlines are for Xenium's morphology image, with {pixel:g} µm in a pixel. See `pixel_size`.")
    return pixel


def _for_explorer(groups: pd.Series, colors: dict[str, str], path: Path) -> None:
    groups = groups.dropna()
    pd.DataFrame({"group": groups, "color": groups.map(colors)}).to_csv(path, index_label="cell_id")


def _for_qupath(outlines: Callable[[], Any], section: str, colors: dict[str, str], pixel: float, path: Path) -> None:
    own = outlines()[outlines()["section"] == section]
    shapes = own.geometry.scale(1 / pixel, 1 / pixel, origin=(0, 0))
    features = [
        {
            "type": "Feature",
            "geometry": shape.__geo_interface__,
            "properties": {
                "objectType": "annotation",
                "name": name,
                "classification": {"name": name, "color": list(bytes.fromhex(colors[name][1:]))},
                "measurements": {"n_obs": n_obs},
            },
        }
        for name, n_obs, shape in zip(own["domain"], own["n_obs"], shapes, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")


def _for_spatialdata(outlines: Callable[[], Any], key: str, pixel: float, is_named: bool, path: Path) -> None:
    with undisturbed():
        from spatialdata import SpatialData
        from spatialdata.models import ShapesModel
        from spatialdata.transformations import Scale

    sections, shapes = dict(list(outlines().groupby("section", sort=False))), {}
    endings = _endings(sections, spelled=partial(re.sub, r"[^\w.-]", "_")) if is_named else [""]
    for ending, own in zip(endings, sections.values(), strict=False):
        system = {ending[1:] or "global": Scale(np.full(2, 1 / pixel), ("x", "y"))}
        shapes[f"{key}_domains{ending}"] = ShapesModel.parse(own.reset_index(drop=True), transformations=system)
    SpatialData(shapes=shapes).write(path)

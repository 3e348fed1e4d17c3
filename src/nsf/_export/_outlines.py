"""The domains' outlines, for QuPath and SpatialData."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

from nsf import get
from nsf._adata.common import frames, options
from nsf._adata.files.readers import xenium
from nsf._adata.inputs import centroids
from nsf._adata.results import Result, labels
from nsf._core.runtime.isolation import undisturbed
from nsf._export._files import Files, endings
from nsf._export._ids import IDs
from nsf.pl._palette import by_name


def files(result: Result, ids: IDs, pixel_size: float | None) -> Files:
    """None without domains in a plane."""
    if not ("domains" in labels.present(result) and result.has_coordinates and result.coordinates().shape[1] > 1):
        return {}
    sections = dict(list(get.outlines(result.adata, key=result.key).groupby("section", sort=False)))
    scale, colors, names = (
        1 / (pixel_size or _usual_pixel(result, ids)),
        by_name(result, "domains"),
        result.sections.names,
    )
    found: Files = {
        f"qupath/domains{ending}.geojson": partial(_for_qupath, sections[name], scale, colors)
        for name, ending in zip(names, endings(names), strict=True)
        if name in sections
    }
    # A SpatialData allows even fewer letters in a name.
    plain = endings(re.sub(r"[^\w.-]", "_", name) for name in names)
    elements = {ending: sections[name] for name, ending in zip(names, plain, strict=True) if name in sections}
    return found | {"domains.zarr": partial(_for_spatialdata, elements, scale, result.key)} if found else {}


def _usual_pixel(result: Result, ids: IDs) -> float:
    """Xenium's own coordinates are in µm. A SpatialData's centroids are in its coordinate system."""
    adata = result.adata
    if ids.instrument != "Xenium" or result.params["spatial_key"] != "spatial" or centroids.are_used(adata):
        return 1.0
    pixel = float(frames.loaded(adata.uns.get("xenium", {})).get("pixel_size", xenium.PIXEL_SIZE))
    options.tell(f"The outlines are for Xenium's morphology image, with {pixel:g} µm in a pixel. See `pixel_size`.")
    return pixel


def _for_qupath(outlines: Any, scale: float, colors: dict[str, str], path: Path) -> None:
    shapes = outlines.geometry.scale(scale, scale, origin=(0, 0))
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
        for name, n_obs, shape in zip(outlines["domain"], outlines["n_obs"], shapes, strict=True)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}), "utf-8")


def _for_spatialdata(elements: dict[str, Any], scale: float, key: str, path: Path) -> None:
    """Each of several sections has a coordinate system of its own."""
    with undisturbed():
        from spatialdata import SpatialData
        from spatialdata.models import ShapesModel
        from spatialdata.transformations import Scale

    shapes = {}
    for ending, outlines in elements.items():
        system = {ending[1:] or "global": Scale([scale, scale], ("x", "y"))}
        shapes[f"{key}_domains{ending}"] = ShapesModel.parse(outlines.reset_index(drop=True), transformations=system)
    SpatialData(shapes=shapes).write(path)

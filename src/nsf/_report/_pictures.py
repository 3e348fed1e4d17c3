"""Maps and charts as images inside the page. A map has all sections in one image, of which the page can show a part."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from nsf._adata.results import Result
from nsf.pl._maps import coloring
from nsf.pl._mosaic import MOSAIC_DPI, Mosaic
from nsf.pl._palette import GRAY, as_hex
from nsf.pl._tissue import tissues

_ALL_BYTES = 8_000_000  # of the maps. As text they take a third more, and a mail still carries them
_WIDTHS, _PIXELS_PER_SPOT = (900, 2000), 14  # across
_CHART_PIXELS = 2000  # along the longer side, at most


@dataclass(frozen=True)
class Maps:
    """Lengths are in the mosaic's pixels, however far an image is shrunk to keep within its bytes."""

    mosaic: Mosaic
    sections: list[str]
    most_bytes: int  # of each

    @classmethod
    def of(cls, result: Result, n_maps: int) -> Self | None:
        """None without coordinates."""
        if not result.has_coordinates:
            return None
        sections = tissues(result, 1, None, None, None, None)
        width = np.clip(_PIXELS_PER_SPOT * len(result.rows) ** 0.5, *_WIDTHS) / MOSAIC_DPI
        return cls(Mosaic(sections, (width, 0.75 * width)), [str(each.name) for each in sections], _ALL_BYTES // n_maps)

    @property
    def size(self) -> tuple[int, ...]:
        """Width and height."""
        return self.mosaic.pixels.bin_of_pixel.shape[::-1]

    @property
    def tiles(self) -> list[list[int]]:
        """Each section's left, top, width and height."""
        return np.hstack(np.broadcast_arrays(self.mosaic.corners, self.mosaic.tile)).tolist()

    def of_values(self, values: np.ndarray) -> dict[str, Any]:
        """The image, and its scale: the two ends and the colors between."""
        from matplotlib import colormaps

        scale, means = coloring(values, None), self.mosaic.pixels.image(values)
        norm, palette = scale["norm"], colormaps[scale["cmap"]].with_extremes(bad="white")
        image = self._encoded(palette(norm(means), bytes=True)[..., :3], quality=80, method=2)
        steps = palette(norm(np.linspace(norm.vmin, norm.vmax, 17)))
        return {"image": image, "low": norm.vmin, "high": norm.vmax, "colors": as_hex(steps)}

    def of_labels(self, codes: np.ndarray, palette: np.ndarray) -> str:
        """Without loss, which would mix the colors."""
        shades = self.mosaic.pixels.image(np.vstack([palette, np.full(3, GRAY)])[codes], codes)
        return self._encoded(shades, lossless=True, method=1)

    def _encoded(self, shades: np.ndarray, **settings: Any) -> str:
        from PIL import Image

        image, scale = Image.fromarray(shades), 1.0
        resample = Image.Resampling.NEAREST if "lossless" in settings else Image.Resampling.BOX
        while True:
            size = max(int(scale * image.width), 1), max(int(scale * image.height), 1)
            image.resize(size, resample).save(stream := io.BytesIO(), "webp", **settings)
            if stream.tell() <= self.most_bytes:
                return _address(stream)
            scale *= 0.9 * (self.most_bytes / stream.tell()) ** 0.5


def chart(plot: Callable[..., Any], *arguments: Any, **named: Any) -> dict[str, Any]:
    """The image of a function of `pl`, and the width to show it in."""
    import matplotlib.pyplot as plt

    with plt.ioff(), plt.style.context("default"):
        figure = plot(*arguments, **named, return_fig=True)
        try:
            inches = figure.get_size_inches()
            figure.savefig(stream := io.BytesIO(), format="webp", dpi=min(150, _CHART_PIXELS / inches.max()))
        finally:
            plt.close(figure)
    return {"image": _address(stream), "width": round(90 * inches[0])}


def _address(stream: io.BytesIO) -> str:
    return f"data:image/webp;base64,{base64.b64encode(stream.getvalue()).decode()}"

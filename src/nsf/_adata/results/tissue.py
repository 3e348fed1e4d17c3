"""The observations as places, for the tools that ask what lies near what. A fit is optional."""

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from nsf._adata.common import frames, options, tables
from nsf._adata.inputs import counts, features, outside, overlap, pieces
from nsf._adata.inputs.layout import Layout
from nsf._adata.inputs.pieces import Groups
from nsf._adata.results import columns, keys, params, records
from nsf._adata.results.finding import fit_or_remains, layout_of
from nsf._adata.results.result import Result
from nsf._core.counts.blocks import as_csr, with_values
from nsf._core.space.geometry import Locations, locate


@dataclass(frozen=True)
class Tissue:
    """Its arrays are of the `rows` alone."""

    adata: AnnData
    key: str
    tool: str
    result: Result | None
    layout: Layout
    rows: np.ndarray  # of the AnnData, without what is no tissue
    sections: Groups  # each is of one sample, and no cell is near one of another

    @classmethod
    def read(
        cls,
        data: tables.Data,
        tool: str,
        *,
        key: str | None,
        table_key: str | None,
        spatial_key: Any,
        library_key: Any,
        sample_key: Any,
        groupby: Any,
        to: Any = None,
    ) -> Self:
        """The fit supplies the keys that are not given. Each sample is a section, or several."""
        adata = tables.table(data, table_key)
        key, result, usual = fit_or_remains(adata, key)
        keys.check_name(key, "key")
        keys.check_case(adata, "uns", f"{key}_{tool}")
        tables.check_copy(adata, copy=False)
        layout = layout_of(data, adata, result, usual, spatial_key=spatial_key, library_key=library_key)
        rows = np.flatnonzero(~(result.left_out if result else outside.off_tissue(adata)))
        samples = pieces.groups(result.annotations if result else adata, options.plain(sample_key), "sample_key")
        if result is None or library_key is not None or spatial_key is not None:
            kinds = [groupby, *_labelling(layout, to)]
            layout = overlap.kept_apart(layout, samples.within(layout.sections), kinds=kinds)
        sections = _divided(layout.sections, samples)
        return cls(adata, key, tool, result, layout, rows, sections._replace(codes=sections.codes[rows]))

    @property
    def annotations(self) -> AnnData:
        """One whose `obs` describes the samples."""
        return self.result.annotations if self.result else self.adata

    @cached_property
    def coords(self) -> np.ndarray:
        """In the user's unit."""
        assert self.layout.coords is not None
        return self.layout.coords[self.rows]

    @property
    def batches(self) -> Groups:
        """Those of the fit."""
        return self.layout.batches._replace(codes=self.layout.batches.codes[self.rows])

    @cached_property
    def locations(self) -> Locations:
        """The distinct ones."""
        locations = locate(self.coords, self.sections.codes, len(self.sections.names))
        if np.diff(locations.edges).max() < 2:
            raise ValueError("No section has two different locations. Check `spatial_key` and `library_key`.")
        return locations

    @cached_property
    def points(self) -> np.ndarray:
        """In spacings."""
        return self.locations.points[self.locations.of_observation]

    @property
    def spacing(self) -> float:
        """In the user's unit."""
        return self.locations.frame.unit

    @property
    def width(self) -> float:
        """Of the widest section, in spacings."""
        return self.locations.width

    def length(self, name: str, value: Any, least: float = 1) -> float:
        """An argument in spacings, of which it must have at `least` so many."""
        if not isinstance(value, Real) or isinstance(value, bool):
            raise TypeError(f"{name} must be a number in the unit of the coordinates, not {value!r}.")
        if not least * 0.99 <= float(value) / self.spacing <= self.width:
            raise ValueError(
                f"{name}={value} does not suit this tissue, where neighbors are {self.spacing:.3g} apart and a "
                f"section is {self.width * self.spacing:.3g} across. Give it in the unit of the coordinates, from "
                f"{least * self.spacing:.3g} up to that width, or leave it out."
            )
        return float(value) / self.spacing

    def label_column(self, groupby: Any) -> Any:
        """That which is named, or else the fit's labels if there are any."""
        usual = f"{self.key}_label"
        return usual if groupby is None and usual in self.adata.obs.columns else groupby

    def factors(self) -> pd.DataFrame:
        """Each one's share of what an observation has made itself. There are none without a nonnegative fit."""
        if self.result is None or not self.result.fit.nonnegative:
            return pd.DataFrame(index=range(len(self.rows)))
        kept = self.result.kept
        shares = kept.factors(self.rows, own=True).table("lda", dtype=np.float32)
        table = pd.DataFrame(shares, columns=kept.table.index, copy=False)
        return table.loc[:, ~is_background] if (is_background := kept.fit.is_background).any() else table

    def counts(self, layer: str | None, *, check_values: bool) -> sp.csr_array:
        """In memory, and by default those of the fit. What is no gene is zero."""
        if layer is None and self.result and self.result.fit.link != "identity":
            fitted = self.result.counts_arguments
            layer, check_values = fitted["layer"], check_values and fitted["check_values"]
        ignored = features.not_genes(self.adata)
        found = counts.find(self.adata, layer, check_values=check_values, ignored=ignored)
        matrix = self.adata.X if found.source == "X" else self.adata.layers.get(found.source.removeprefix("layers/"))
        if found.blocks.viewed and len(self.rows) == self.adata.n_obs and getattr(matrix, "format", "") == "csr":
            return with_values(whole := as_csr(matrix), whole.data.astype(np.float32, copy=False))  # no copy
        return found.loaded(self.rows)

    @cached_property
    def genes(self) -> np.ndarray:
        """The names of all columns."""
        return frames.text(self.adata.var_names).to_numpy(object)

    def save(self, table: pd.DataFrame, made_from: list[Any], arguments: dict[str, Any], **others: Any) -> pd.DataFrame:
        """The table, once a copy is stored with the names in `obs` and `obsm` that it rests on."""
        adata, slot = tables.writable(self.adata, copy=False), f"{self.key}_{self.tool}"
        if not records.is_record(adata.uns.get(slot)):
            columns.keep_old(adata, "uns", slot)
        table = table.reset_index(drop=True)
        adata.uns[slot] = {"table": table.copy(), "made_from": [str(name) for name in made_from if name]}
        adata.uns[slot] |= {"arguments": params.plain(arguments)} | others
        return table


def _labelling(layout: Layout, to: Any) -> list[Any]:
    """The columns that are a target, or have its labels."""
    wanted = {frames.as_text(each) for each in (to if isinstance(to, list | tuple) else [to]) if np.isscalar(each)}
    return [each.name for each in layout.candidates if wanted & {each.name, *each.groups.names}]


def _divided(sections: Groups, samples: Groups) -> Groups:
    """By the samples. The parts keep the names of either, if those tell them apart."""
    parts = sections.within(samples)
    return next((each for each in (sections, samples) if len(each.firsts) == len(parts.names)), parts)

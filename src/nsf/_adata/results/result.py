"""A stored fit, lined up with the AnnData as it is now and under the user's names."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from nsf._adata.common import frames, options
from nsf._adata.inputs import coordinates, counts, panels
from nsf._adata.inputs.genes import names_of
from nsf._adata.inputs.pieces import Groups, are_there, candidates
from nsf._adata.results import groups, names, occurrence, params, stored
from nsf._adata.results.extension import Extension
from nsf._core.model import postprocess
from nsf._core.model.factors import Factors, Stat
from nsf._core.model.fitted import Fit
from nsf._core.model.merged import Merged
from nsf._core.model.spill import Spill


@dataclass(frozen=True)
class Result:
    """A fit and the AnnData that it lives in."""

    adata: AnnData
    key: str
    entry: dict[str, Any]  # `uns[key]`, in memory and fit to be stored again
    model: stored.Stored
    rows: np.ndarray  # each observation's row in the fit
    columns: np.ndarray  # where the fitted genes that are still there stand in the AnnData
    genes: np.ndarray  # and in the fit
    # Where the user has named factors or set some aside: the result as fitted, and `members`.
    view: tuple[Self, np.ndarray] | None = field(default=None, kw_only=True)

    def named(self, without: np.ndarray | bool = False) -> Self:
        """With a factor for each of the user's names, but for those made only of the fitted factors in a mask."""
        fitted, table = self.as_fitted, self.entry["factors"]
        members, model = names.members(table, without), fitted.model
        if members.shape[0] > members.shape[1]:
            fit = Merged.of(model.fit, members, model.loading_totals)
            totals = {name: getattr(model, name) @ fit.weights for name in ("factor_totals", "loading_totals")}
            model = replace(model, fit=fit, **totals)
        elif names.NAME not in table:
            return fitted
        return replace(fitted, model=model, view=(fitted, members))

    @property
    def kept(self) -> Self:
        """Without the factors that are set aside."""
        return self.named(names.are_set_aside(self.entry["factors"]))

    @property
    def as_fitted(self) -> Self:
        """For what computes with the model itself."""
        return self.view[0] if self.view else self

    @property
    def members(self) -> np.ndarray:
        """Whether each fitted factor is a part of each of these, [L, M]."""
        return self.view[1] if self.view else np.eye(len(self.table), dtype=bool)

    @property
    def fit(self) -> Fit:
        """The fit."""
        return self.model.fit

    @property
    def params(self) -> dict[str, Any]:
        """The arguments of the fit."""
        return params.read(self.entry["params"])

    @property
    def counts_arguments(self) -> dict[str, Any]:
        """What finds the counts again."""
        source, adata = self.params["counts"], self.adata
        still_in_raw = source == "raw" and adata.raw is not None and "raw" not in adata.layers
        layer = "raw" if still_in_raw else source.partition("layers/")[2] or None
        return {"layer": layer, "check_values": self.params["check_values"], "continuous": not self.params["normalize"]}

    @property
    def has_coordinates(self) -> bool:
        """Whether there are any where the fit had them."""
        return coordinates.present(self.adata, self.params["spatial_key"])

    def coordinates(self) -> np.ndarray:
        """As they are now, where the fit had them."""
        spatial_key = self.params["spatial_key"]
        if not self.has_coordinates:
            place = "obsm" if isinstance(spatial_key, str) else "obs"
            raise options.MissingKeyError(
                f"The fit {self.key!r} looks for coordinates in adata.{place}[{spatial_key!r}], and there are none. "
                "Put them there, or fit again with `spatial_key`."
            )
        return coordinates.read(self.adata, spatial_key)

    def find_counts(self) -> counts.Counts:
        """Those of the genes that have loadings, as they are now. The other columns are zero."""
        ignored = ~np.isin(np.arange(self.adata.n_vars), self.columns[self.expressed])
        return counts.find(self.adata, ignored=ignored, left_out=self.left_out, **self.counts_arguments)

    @property
    def gene_names(self) -> pd.Index:
        """Of the fitted genes that are still there."""
        return frames.text(self.adata.var_names[self.columns])

    @property
    def mask_var(self) -> np.ndarray:
        """Which genes of the AnnData are in the fit."""
        return np.isin(np.arange(self.adata.n_vars), self.columns)

    @property
    def expressed(self) -> np.ndarray:
        """Which of the fitted genes that are still there had any counts."""
        return self.fit.loadings[self.genes].any(1)

    @property
    def gene_counts(self) -> np.ndarray:
        """Of the fitted genes that are still there, at the fit."""
        return self.model.gene_totals[self.genes]

    @property
    def size_factors(self) -> np.ndarray:
        """Of the AnnData's observations, at the fit."""
        return self.model.size_factors[self.rows]

    @cached_property
    def left_out(self) -> np.ndarray:
        """Which of the AnnData's observations the fit took for no tissue."""
        return np.isin(self.rows, self.entry.get("left_out", ()))

    @cached_property
    def annotations(self) -> AnnData:
        """One whose `obs` describes the samples. What is no tissue needs no labels, and borrows a row's that is."""
        if not self.left_out.any():
            return self.adata
        rows = np.where(self.left_out, self.left_out.argmin(), np.arange(len(self.rows)))
        return AnnData(obs=frames.loaded(self.adata.obs).iloc[rows].set_axis(self.adata.obs_names))

    @cached_property
    def sections(self) -> Groups:
        """Of the AnnData's observations at the fit, with the names that they have now."""
        model = self.model
        return groups.renamed(self.adata, self.params["library_key"], model.sections[self.rows], model.section_names)

    @cached_property
    def batches(self) -> Groups:
        """As `sections`."""
        model = self.model
        return groups.renamed(self.adata, self.params["batch_key"], model.batches[self.rows], model.batch_names)

    @property
    def samples(self) -> Groups:
        """The batches, or else the sections."""
        return self.batches if len(self.model.batch_names) > 1 else self.sections

    @property
    def has_effects(self) -> bool:
        """Whether top genes and markers have batch effects to allow for."""
        return self.fit.nonnegative and len(self.model.batch_names) > 1

    @property
    def effects(self) -> np.ndarray:
        """β of the genes of `columns`, [B, J]. It is 1 outside the fit."""
        return np.where(self.genes >= 0, self.fit.batch_terms[:, self.genes], 1)

    @property
    def panel_key(self) -> Any:
        """That of the fit, while its columns are there."""
        key = self.params["panel_key"]
        return key if are_there(self.adata, key) else "auto"

    def groupings(self) -> panels.Groupings:
        """Where to look for gene panels."""
        given = (self.params["library_key"], self.sections), (self.params["batch_key"], self.batches)
        return panels.Groupings(self.adata, self.panel_key, candidates(self.adata), given)

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row for each factor."""
        table, model, found = self.entry["factors"], self.model, {}
        if not self.view:
            return table
        if "shared" in table and self.members.sum(0).max() > 1:  # each patient's own tumor, merged, is shared
            samples = model.batches if len(model.batch_names) > 1 else model.sections
            factors = Factors(self.fit, np.arange(len(samples)), model.factor_totals)
            found = occurrence.of(factors.summed(samples, int(samples.max()) + 1, model.depths))
        return names.merged(table, self.members, found)

    @property
    def fault(self) -> str:
        """What is wrong with a fit that an earlier release has made, if anything."""
        rows = self.entry["diagnostics"]
        return " ".join(rows.loc[rows["check"] == "extreme_batch_effects", ["finding", "advice"]].to_numpy().flat)

    @property
    def spill(self) -> Spill | None:
        """That of the fit. Refuses one that could not have found any."""
        if not self.fit.nonnegative:
            cause = "is real-valued. Fit with tl.nsfh"
        elif self.table["morans_i"].isna().all():
            cause = "has no coordinates, and so no neighbors. Fit again with `spatial_key`"
        elif not self.params["spill"]:
            cause = "was made with spill=False, or by an earlier nsf. Fit again"
        else:
            return self.fit.spill
        raise ValueError(f"The fit {self.key!r} cannot tell a cell's own counts from others: it {cause}.")

    @property
    def titles(self) -> pd.Series:
        """For each factor's name, what plots call it: with its cell type after `tl.annotate`, until it is renamed."""
        table, own = self.table, self.table.index.to_series()
        if "cell_type" not in table:
            return own
        return own.where(table.get(names.PARTS, own) != own, own + " (" + table["cell_type"].astype(str) + ")")

    def section(self, library_id: Any, among: Iterable[int] | None = None) -> int:
        """The code of the section with this name, or else of the one that had it at the fit."""
        if self.params["library_key"] is None:
            raise ValueError("This fit has no sections: it was made without `library_key`. Leave `library_id` out.")
        codes = range(len(self.sections.names)) if among is None else list(among)
        now, then = ({each[code]: code for code in codes} for each in (self.sections.names, self.model.section_names))
        name, where = frames.as_text(library_id), "the fit's sections" + " in this AnnData" * (among is not None)
        return options.lookup(then if name in then and name not in now else now, name, where, "library_id")

    def factors(self, observations: np.ndarray | slice = slice(None), *, own: bool = False) -> Factors:
        """At the AnnData's observations, or at some of them."""
        return Factors(self.fit, self.rows[observations], self.model.factor_totals, own)

    def at_observations(self, style: postprocess.Style, stat: Stat) -> np.ndarray:
        """As in `obsm`: an observation that was not measured has no part in an SPDE-style factor.

        One that is no tissue has none in any.
        """
        check_style(style, stat)
        values = self.factors().table(style, stat)
        values[self.size_factors == 0 if self.fit.nonnegative and style == "spde" else self.left_out] = 0
        return values

    def loadings(self, style: postprocess.Style = "spde") -> np.ndarray:
        """Of the fitted genes that are still there."""
        check_style(style)
        if style == "spde":  # as in `varm`, to the last bit
            return np.asarray(self.adata.varm[f"{self.key}_loadings"], float)[self.columns] @ self.members
        return postprocess.loadings(self.fit, self.model.loading_totals, style)[self.genes]

    def ranking(self, rank_by: str) -> np.ndarray:
        """For each factor, those genes from best to worst, [J, L]. Of equal ones, the more abundant comes first."""
        options.check_choice("rank_by", rank_by, ("evidence", "loading"))
        scores = self.evidence() if rank_by == "evidence" and self.fit.nonnegative else self.loadings()
        scores = np.where(self.expressed[:, None], scores, -np.inf)
        by_rate = np.argsort(-self.gene_counts, kind="stable")
        return by_rate[np.argsort(-scores[by_rate], axis=0, kind="stable")]

    def evidence(self) -> np.ndarray:
        """How surely each of those genes marks each factor, [J, L]. Above 0, the factor has more than its share."""
        scores = self._evidence()
        return np.where(scores > 0, scores * self._agreement(), scores) if self.has_effects else scores

    def _evidence(self) -> np.ndarray:
        specificity = postprocess.loadings(self.fit, self.model.loading_totals, "spde")
        return postprocess.gene_evidence(specificity, self.model.gene_totals)[self.genes]

    def _agreement(self) -> np.ndarray:
        model = self.model
        activity = self.fit.activity(model.size_factors, model.batches)
        activity /= postprocess.depths(self.fit, activity) + 1e-300
        gene_rates = self.effects * (activity / model.loading_totals @ self.loadings().T)
        return postprocess.agreement(gene_rates, activity)

    def top_genes(self, n_genes: int, rank_by: str) -> np.ndarray:
        """The AnnData's columns of each factor's top genes, [n_genes, L]."""
        options.check_whole("n_genes", n_genes, 1)
        return self.columns[self.ranking(rank_by)[:n_genes]]

    def top_names(self, n_genes: int, rank_by: str, gene_symbols: str | None) -> np.ndarray:
        """Their names."""
        return names_of(self.adata, gene_symbols).to_numpy()[self.top_genes(n_genes, rank_by)]

    def select(self, factors: Any, argument: str = "factors") -> list[int]:
        """Column numbers for factors given by name, by their number from 1, as "spatial" or "nonspatial", or all.

        Where some are named by numbers, as a reference's clusters are, a number is a name. A renamed factor still
        answers to the name and number of each of its parts.
        """
        now, first, spatial = self.table.index, self.as_fitted.table.index, self.table["spatial"].to_numpy()
        known: dict = {"spatial": list(np.flatnonzero(spatial)), "nonspatial": list(np.flatnonzero(~spatial))}
        columns, numbered = self.members.argmax(1).tolist(), first.str.isdecimal().any()
        known |= {} if numbered else {part + 1: [i] for part, i in enumerate(columns)}
        for name, i in [*zip(first, columns, strict=True), *zip(now, range(len(now)), strict=True)]:
            known |= {name: [i]} | ({int(name): [i]} if name.isdecimal() else {})
        wanted = list(now) if factors is None else [factors] if np.isscalar(factors) else list(factors)
        chosen = [i for factor in wanted for i in known.get(factor, [-1])]
        if not chosen or -1 in chosen:
            raise options.MissingKeyError(
                f"{argument}={factors!r} does not select factors of this fit. It has {options.listing(now)}, "
                f"{'' if numbered else 'numbered from 1, '}of which {spatial.sum()} are spatial."
            )
        return chosen


@dataclass(frozen=True)
class Extended(Result):
    """A fit after `tl.extend`. Its `columns` are all of the AnnData's, and `genes` is −1 for those outside the fit."""

    extension: Extension

    @property
    def expressed(self) -> np.ndarray:
        """Which genes have loadings."""
        return np.any(self.extension.loadings, 1)

    def loadings(self, style: postprocess.Style = "spde") -> np.ndarray:
        """Of all genes."""
        check_style(style)
        own = self.extension.merged(self.members)
        return own.lda() if style == "lda" and self.fit.nonnegative else own.loadings

    def _evidence(self) -> np.ndarray:
        return self.extension.merged(self.members).evidence()

    @property
    def gene_counts(self) -> np.ndarray:
        """Of all genes, when they were extended."""
        return self.extension.counts


def check_style(style: str, stat: str = "mean") -> None:
    """Refuse a way of showing factors or loadings that there is not."""
    options.check_choice("style", style, ("spde", "lda"))
    options.check_choice("stat", stat, ("mean", "sd"))

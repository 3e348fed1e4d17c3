"""The columns of the factor table that say which factors look technical, and why."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from nsf._adata.common import frames
from nsf._adata.inputs import Input, features, matrices, pieces
from nsf._core.model import postprocess
from nsf._core.model.factors import Factors
from nsf._core.runtime.arrays import some_rows

COLUMNS = ("flags", "flag_reasons")
ONE_BATCH = "one batch"
_MOST_ROWS = 100_000  # are looked at: enough for dozens of cells in each stretch of an edge
_MOSTLY = 0.5  # of a factor's evidence
_BY_DEPTH = 0.2  # of its variance. Kinds of cell differ in size, but that seldom explains a tenth
_FIELD_OF_VIEW = re.compile(r"fov|(?<![a-z])(field|tile)")
_GENES = {  # in any letter case, and perhaps after the name of a genome
    "mitochondrial": features.MITOCHONDRIAL,
    "ribosomal": r"(?:^|_)RP(?:[LS]\d+(?:[ALXY]\d?|AL)?|LP\d|SA)$",
    # Immediate early and heat shock genes, which handling the tissue turns on.
    "stress": r"(?:^|_)(?:FOSB?|JUN[BD]?|EGR[123]|ATF3|IER[235]|DUSP1|ZFP36|NR4A[123]|BTG2|KLF[246]|SOCS3|PPP1R15A"
    r"|GADD45B|CYR61|CCN1|HSPA1[AB]|HSPA[68]|HSPB1|HSP[DEH]1|HSP90A[AB]1|DNAJ[AB][14]|BAG3|UBC)$",
}
Flag = tuple[int | np.integer, str, str]  # a factor, what it looks like, and why


def of_fit(source: Input, factors: Factors, table: pd.DataFrame, by_sample: np.ndarray | None) -> dict[str, list[str]]:
    """A real-valued model gets no columns, and a lone factor no flags."""
    if not factors.fit.nonnegative:
        return {}
    found = [*_by_genes(source, factors), *_by_places(source, factors), *_by_samples(source, table, by_sample)]
    return joined([[flag[1:] for flag in found if flag[0] == i and len(table) > 1] for i in range(len(table))])


def technical(table: pd.DataFrame) -> pd.Series:
    """The flags of the factors that have any beyond `ONE_BATCH`, which in a study of patients is most often biology."""
    flags = table.get("flags", pd.Series("", table.index))
    return flags[~flags.isin(["", ONE_BATCH])]


def joined(flags: list[list[tuple[str, str]]]) -> dict[str, list[str]]:
    """The columns, from each factor's flags with their reasons."""
    names = [", ".join(flag for flag, _ in own) for own in flags]
    return dict(zip(COLUMNS, (names, ["; ".join(reason for _, reason in own) for own in flags]), strict=True))


def split(flags: str, reasons: str) -> list[tuple[str, str]]:
    """One factor's again. Only the last reason can have a user's text in it."""
    return list(zip(flags.split(", "), reasons.split("; ", flags.count(", ")), strict=True)) if flags else []


def of_parts(parts: pd.DataFrame, is_shared: bool) -> list[tuple[str, str]]:
    """The flags of a factor that may be merged: each that parts with over half of its counts have, with one reason."""
    reasons, shares = dict[str, str](), dict[str, float]()
    for name, share, own, why in parts.sort_values("share")[["share", *COLUMNS]].itertuples():
        for flag, reason in split(own, why):
            reasons[flag], shares[flag] = f"in {name}, " * (len(parts) > 1) + reason, shares.get(flag, 0) + share
    kept = [flag for flag in sorted(reasons, key=ONE_BATCH.__eq__) if shares[flag] >= parts["share"].sum() / 2]
    return [(flag, reasons[flag]) for flag in kept if not (flag == ONE_BATCH and is_shared)]


def _by_genes(source: Input, factors: Factors) -> Iterator[Flag]:
    specificity = postprocess.loadings(factors.fit, factors.totals, "spde")
    evidence = postprocess.normalized(postprocess.gene_evidence(specificity, source.data.totals.by_gene).clip(0), 0)
    spellings = [names[source.genes] for names in matrices.identifiers(source.adata.var)]
    for kind, pattern in _GENES.items():
        is_member = np.zeros(len(source.genes), bool)
        for names in spellings:
            is_member |= names.str.contains(pattern, case=False)
        # One gene of a small panel, such as FOS, may well mark a kind of cell.
        for i in np.flatnonzero((evidence[is_member].sum(0) > _MOSTLY) & ((evidence[is_member] > 0.02).sum(0) > 1)):
            yield i, kind, f"{kind} genes are {evidence[is_member, i].sum():.0%} of what marks it"


def _by_places(source: Input, factors: Factors) -> Iterator[Flag]:
    from nsf._core.analysis import artifacts

    data = source.data
    rows = np.flatnonzero((data.size_factors > 0) & (data.totals.by_observation > 0))
    rows = rows[some_rows(len(rows), _MOST_ROWS, np.random.default_rng(0))]
    shares, sections = Factors(factors.fit, rows, factors.totals).table("lda"), data.sections[rows]
    coords = data.coords[rows, :2] if data.coords is not None and data.coords.shape[1] > 1 else np.zeros((len(rows), 2))
    raster = artifacts.Raster.of(coords, sections)
    places = pd.factorize(raster.squares * data.n_batches + data.batches[rows])[0]
    explained, rises = artifacts.by_depth(shares, data.totals.by_observation[rows], places)
    for i in np.flatnonzero(explained > _BY_DEPTH):
        yield i, "depth", f"it {'rises' if rises[i] else 'falls'} with depth, which explains {explained[i]:.0%} of it"
    fields = _fields(source, rows)
    edges = artifacts.on_grid(shares, raster) if fields is None else artifacts.at_edges(shares, coords, fields)
    where = "on a grid of straight lines" if fields is None else "at the edges of the fields of view"
    for i in np.flatnonzero(edges):
        yield i, "field edges", f"it is {_times(edges[i])} as high {where} as between them"
    for i in np.flatnonzero(rim := artifacts.at_rim(shares, raster) * (edges == 0)):
        yield i, "rim", f"it is {_times(rim[i])} as high along the tissue's rim as inside"


def _fields(source: Input, rows: np.ndarray) -> np.ndarray | None:
    """Those of the first column of `obs` that names several."""
    obs, sections = source.adata.obs, pieces.Groups(source.data.sections[rows], source.section_names)
    for name in filter(lambda name: _FIELD_OF_VIEW.search(str(name).lower()), obs.columns):
        if 3 < (column := frames.column(obs, name).iloc[rows].astype(str)).nunique() < len(rows) / 10:
            return pieces.factorize(column).within(sections).codes
    return None


def _by_samples(source: Input, table: pd.DataFrame, by_sample: np.ndarray | None) -> Iterator[Flag]:
    if by_sample is not None:
        kind, names = ("batch", source.batch_names) if source.data.n_batches > 1 else ("section", source.section_names)
        counts = postprocess.normalized(by_sample, 0)
        for i in np.flatnonzero(~table["shared"]):
            yield i, ONE_BATCH, f"{counts[:, i].max():.0%} of its counts are in {kind} {names[counts[:, i].argmax()]}"


def _times(fold: float) -> str:
    return f"{fold:.0f} times" if fold < 100 else "over 100 times"

import os
from pathlib import Path

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._adata.inputs.genes import names_of
from nsf._adata.results import description, labels, records
from nsf._core.runtime import threads
from nsf._core.runtime.files import check_writable, replacing
from nsf._report import _findings, _trust
from nsf._report._pictures import Maps


def report(
    adata: Data,
    path: str | os.PathLike[str],
    *,
    title: str = "Spatial factors",
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> Path:
    """Write one HTML page that opens in any browser, with no network.

    It begins with what to trust, and then has each factor with its map, genes, terms and flags; the labels, domains,
    neighborhoods and comparisons that `adata` holds; and a paragraph of methods. Nothing is fitted or tested, and the
    counts are not read. :doc:`/sharing` says more.

    Parameters
    ----------
    adata
        Holds a fit. It is not changed.
    path
        Of the file, which must end in .html. One that exists is replaced, once the new one is whole.
    title
        The page's heading.
    all_genes
        Also list and find the genes that were left out of the fit. Run :func:`~nsf.tl.extend` first.
    gene_symbols
        A column of `var` with the names to show.
    key, table_key
        Which fit.

    Returns
    -------
    The path.

    Examples
    --------
    >>> nsf.report(fitted, folder / "report.html").name
    'report.html'
    """
    from jinja2 import Environment, PackageLoader, StrictUndefined

    check_path(path := Path(path).expanduser())
    result = results.read(adata, key, table_key, all_genes=all_genes)
    names_of(result.adata, gene_symbols)
    shown = {"all_genes": all_genes, "gene_symbols": gene_symbols, "key": result.key}
    with threads.using(None):
        groupings = labels.present(result)
        maps = Maps.of(result, len(result.table) + len(groupings))
        content = {
            "title": title,
            "maps": maps,
            "trust": list(_trust.checks(result)),
            "trust_charts": _trust.charts(result),
            "factors": _findings.factors(result, maps, shown),
            "samples": description.counted(len(result.samples.names), "batch" if result.has_effects else "section"),
            "genes": _findings.genes(result, gene_symbols),
            "groupings": [_findings.grouping(result, of, maps, shown) for of in groupings],
            "tests": [_findings.test(result, *each) for each in records.of_fit(result.adata, result.key).items()],
            "methods": description.paragraph(result),
            "citation": description.CITATION,
        }
    pages = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    with replacing(path) as temporary:
        pages.get_template("page.html").stream(content).dump(str(temporary), "utf-8", "backslashreplace")
    return path


def check_path(path: Path) -> None:
    """Refuse one that cannot be written, or that may be a file of data."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(
            f"The report is a web page, so its name must end in .html, unlike {options.listing([str(path)])}."
        )
    check_writable(path)

from pathlib import Path

from nsf.datasets import _files

_GO = "https://release.geneontology.org/2026-08-05"
_GAF = "sha256:a0afba19dfb1f8fa996bc1bdcd61fd0c9bd4cf0d2bf2509d09ac86993c0e70a2"
_OBO = "sha256:b08d45b268b8c24ccb2513dbbbc7d4df9f6521c099b413f79eb31e06e0fa3bcc"
_PANGLAODB = "https://raw.githubusercontent.com/Xenon8778/scAutoCT/74863af9f6cebb695b2bd806a337aee121b40c12/data"
_MARKERS = "sha256:e2bc769990f66e54246a68ff2eface3cb5cd540b7db68df4b5ea64ad5447049f"


def gene_ontology() -> tuple[Path, Path]:
    """Fetch the Gene Ontology and its annotations of human genes.

    They are the release of 2026-08-05 by the Gene Ontology Consortium, under CC BY 4.0. They are downloaded as in
    :func:`visium_dlpfc`. In `NSF_DATA` they are `go/human_bp.gaf.gz` and `go/go_bp.obo.gz`, of any release.

    Returns
    -------
    The paths of the annotations (GAF) and of the ontology (OBO), for :func:`~nsf.tl.enrich`.

    Examples
    --------
    >>> annotations, ontology = nsf.datasets.gene_ontology()  # doctest: +SKIP
    """
    return (
        _files.local("go/human_bp.gaf.gz")
        or _files.download(f"{_GO}/annotations/gaf/HUMAN-uniprot.gaf.gz", _GAF, "go/HUMAN-uniprot.gaf.gz"),
        _files.local("go/go_bp.obo.gz") or _files.download(f"{_GO}/ontology/go-basic.obo", _OBO, "go/go-basic.obo"),
    )


def panglaodb() -> Path:
    """Fetch PanglaoDB's markers of mouse and human cell types.

    This is the table of 27 March 2020 by Franzén et al. (2019), from the copy in the repository Xenon8778/scAutoCT.
    It is downloaded as in :func:`visium_dlpfc`. In `NSF_DATA` it is `panglaodb_markers.tsv`.

    Returns
    -------
    The path of the table, for :func:`~nsf.tl.enrich`.

    Examples
    --------
    >>> nsf.tl.enrich(fitted, nsf.datasets.panglaodb())  # doctest: +SKIP
    """
    name = "panglaodb_markers.tsv"
    return _files.local(name) or _files.download(f"{_PANGLAODB}/PanglaoDB_markers_27_Mar_2020.tsv", _MARKERS, name)

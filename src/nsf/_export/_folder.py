import os
from functools import partial
from numbers import Real
from pathlib import Path
from tempfile import TemporaryDirectory

from nsf._adata import results
from nsf._adata.common import Data, options
from nsf._adata.results import labels
from nsf._core.runtime import threads
from nsf._export import _groups, _ids, _outlines, _workbook
from nsf._export._files import Files


def export(
    adata: Data,
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    pixel_size: float | None = None,
    all_genes: bool = False,
    gene_symbols: str | None = None,
    key: str | None = None,
    table_key: str | None = None,
) -> list[Path]:
    """Write a workbook of the tables, and the labels and domains for Xenium Explorer, Loupe, QuPath and SpatialData.

    The cells go by the instrument's own IDs. Nothing is moved into the folder until all files are whole.
    :ref:`export` lists them, and says how to open them.

    Parameters
    ----------
    adata
        Holds a fit, and any labels, domains and tests. It is not changed.
    folder
        It is made if it does not exist.
    overwrite
        Replace files of the same names. Without this, one that exists is an error. Other files always stay.
    pixel_size
        The side of a pixel of the full image, in the unit of the coordinates, for the outlines. By default that of
        Xenium's morphology image for its cells, and else 1, since Space Ranger gives pixels.
    all_genes, gene_symbols, key, table_key
        As in :func:`~nsf.report`.

    Returns
    -------
    The paths that were written.

    Examples
    --------
    >>> [path.name for path in nsf.export(fitted, folder / "results")]
    ['tables.xlsx']
    """
    if pixel_size is not None and not (isinstance(pixel_size, Real) and 0 < pixel_size < float("inf")):
        raise ValueError(f"pixel_size must be a positive number, such as 0.2125 for µm, not {pixel_size!r}.")
    folder, result = Path(folder).expanduser(), results.read(adata, key, table_key, all_genes=all_genes)
    _check_free([folder / "tables.xlsx"], overwrite=overwrite)  # before the work
    with threads.using(None):
        sheets = _workbook.sheets(result, {"all_genes": all_genes, "gene_symbols": gene_symbols, "key": result.key})
        files: Files = {"tables.xlsx": partial(_workbook.write, sheets)}
        if labels.present(result):
            files |= _groups.files(result, ids := _ids.read(result.adata)) | _outlines.files(result, ids, pixel_size)
        else:
            options.tell("The viewers' files need labels or domains: run nsf.tl.cell_types or nsf.tl.domains first.")
        _check_free([folder / name for name in files], overwrite=overwrite)
        _write(files, folder)
    return [folder / name for name in files]


def _check_free(paths: list[Path], *, overwrite: bool) -> None:
    for path in paths:
        if blocking := next((outer for outer in path.parents if os.path.lexists(outer) and not outer.is_dir()), None):
            raise NotADirectoryError(f"{blocking} is a file, so nothing can be written in it. Choose another folder.")
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another folder, or replace it: overwrite=True, --overwrite.")
        if path.is_dir() and not (path.suffix == ".zarr" and (path / "shapes").is_dir()):
            raise IsADirectoryError(
                f"{path} is a folder that no export has written. Move it, or choose another folder."
            )


def _write(files: Files, folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".nsf-", dir=folder) as temporary:
            for name, write in files.items():
                (new := Path(temporary, name)).parent.mkdir(exist_ok=True)
                write(new)
            for name in files:
                (path := folder / name).parent.mkdir(exist_ok=True)
                if path.is_dir():  # a folder cannot take another's place
                    path.rename(Path(temporary, f"{name}.old"))
                Path(temporary, name).replace(path)
    except OSError as error:
        raise OSError(f"The export to {folder} could not be written ({error.strerror or error}).") from error

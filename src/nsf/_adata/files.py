"""The files that the command line reads."""

import warnings
from pathlib import Path

import anndata as ad


def read_input(path: Path) -> ad.AnnData:
    """An .h5ad file, or a Space Ranger folder."""
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist. Give an .h5ad file or a Space Ranger folder.")
    try:
        with warnings.catch_warnings(action="ignore"):  # about repeated gene names and old formats; both are fine
            return _read_space_ranger(path) if path.is_dir() else ad.read_h5ad(path)
    except MemoryError:
        raise
    except Exception as error:  # the readers fail in many ways, and none names the file
        kind = "a Space Ranger folder" if path.is_dir() else "an .h5ad file"
        raise ValueError(f"{path} could not be read as {kind}: {error}") from error


def _read_space_ranger(folder: Path) -> ad.AnnData:
    counts = "filtered_feature_bc_matrix.h5"
    folder = folder / "outs" if (folder / "outs" / counts).exists() else folder
    if not (folder / counts).exists() or not any(folder.glob("spatial/tissue_positions*.csv")):
        raise FileNotFoundError(
            f"it needs {counts}, and tissue_positions.csv or tissue_positions_list.csv in spatial/."
        )

    import squidpy as sq

    return sq.read.visium(folder)

import gzip

import h5py
import numpy as np
import pytest
from scipy import sparse


@pytest.fixture
def write(tmp_path):
    """Write text or bytes below tmp_path, packed if the name says so."""

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        data = content.encode() if isinstance(content, str) else content
        path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
        return path

    return write


@pytest.fixture
def write_matrix(write):
    """Write a 10x matrix in which row i has the counts i + 1, 0 and 10 (i + 1), as HDF5 or as three files."""

    def write_matrix(name, barcodes, last=("G3", "Gene Expression")):
        names, kinds = ["G1", "NA", last[0]], ["Gene Expression", "Gene Expression", last[1]]
        counts = sparse.csr_matrix(np.outer(np.arange(1, len(barcodes) + 1), [1, 0, 10]), dtype=np.int32)
        if ".h5" not in name:
            entries = [f"{j + 1} {i + 1} {counts[i, j]}" for i, j in zip(*counts.nonzero(), strict=True)]
            head = ["%%MatrixMarket matrix coordinate integer general", f"3 {len(barcodes)} {len(entries)}"]
            write(name.format("barcodes.tsv"), "\n".join(barcodes))
            write(name.format("features.tsv"), "".join(f"E{j}\t{names[j]}\t{kinds[j]}\n" for j in range(3)))
            return write(name.format("matrix.mtx"), "\n".join(head + entries) + "\n")
        path = write(name, b"")
        with h5py.File(path, "w") as file:
            file.attrs.update(library_ids=np.array([b"slide"]), chemistry_description="Spatial 3' v1")
            for key in ("data", "indices", "indptr"):
                file[f"matrix/{key}"] = getattr(counts, key)
            file["matrix/shape"], file["matrix/barcodes"] = counts.shape[::-1], np.array(barcodes, "S")
            features = {"id": ["E0", "E1", "E2"], "name": names, "feature_type": kinds, "genome": ["mm10"] * 3}
            for key, values in features.items():
                file[f"matrix/features/{key}"] = np.array(values, "S")
        return write(name, path.read_bytes())

    return write_matrix

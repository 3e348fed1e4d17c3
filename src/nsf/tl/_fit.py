"""What all fitting functions do: read, fit, write."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anndata import AnnData

from nsf._adata import inputs
from nsf._adata.common import Data, options, tables
from nsf._adata.common.options import unset
from nsf._adata.inputs import coordinates, models
from nsf._adata.results import keys, slots
from nsf._adata.results.factor_store import checked_store
from nsf._adata.results.params import of_model
from nsf._core.fitting import Interrupted, Task
from nsf._core.model.fitted import Fit
from nsf._core.runtime import threads
from nsf._core.runtime.files import check_writable


@dataclass(frozen=True)
class _Unfinished:
    adata: AnnData
    names: tuple[Any, Any]
    write: Callable[[], AnnData]


_unfinished: list[_Unfinished] = []  # at most one: that of the last fit, if it was interrupted


def fit_model(
    name: str,
    adata: Data,
    *,
    n_factors: int | str,
    likelihood: str,
    method: Any,
    rng: options.Seed,
    n_jobs: int | None,
    key_added: str,
    progress: bool,
    copy: bool,
    n_spatial: int | str | None = None,
    kernel: Any = "matern32",
    length_scale: float | None = None,
    normalize: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    factor_store: str | os.PathLike[str] | None = None,
    **reading: Any,
) -> AnnData | None:
    """Fit the model `name`, given the arguments of its public function."""
    model = models.model(name, n_factors, likelihood, n_spatial, kernel, unset(length_scale), normalize)
    method, seed = models.method(method, model), options.seed(rng)
    table = tables.table(adata, reading["table_key"])
    keys.check(table, key_added)
    tables.check_copy(table, copy=copy)
    if checkpoint is not None:
        check_writable(checkpoint := Path(checkpoint))
    store = checked_store(factor_store)
    with threads.using(n_jobs):
        reading["markers"] = model.learns_number
        source = inputs.read(adata, spatial=model.n_spatial > 0, continuous=not normalize, **reading)
        if model.length_scale is not None and model.n_spatial:
            coordinates.check_length_scale(source.data.locations, model.length_scale)
        params = of_model(name, model, method, seed)
        result = run(
            Task(source.data, model, method, seed, assessed=True, fetch=store is None),
            source.adata,
            lambda fit: slots.write(source, fit, key_added, params, copy=copy, store=store),
            label=key_added if progress else None,
            checkpoint=checkpoint,
        )
    return result if copy else None


def run(
    task: Task, adata: AnnData, write: Callable[[Fit], AnnData], *, label: str | None, checkpoint: Path | None = None
) -> AnnData:
    """Fit and write. On Ctrl-C, leave the writing to `keep_interrupted`."""
    task.check()
    _unfinished.clear()
    try:
        fit = task.run(label, checkpoint)
        try:
            return write(fit)
        except KeyboardInterrupt:
            raise Interrupted(lambda: fit) from None
        except OSError as error:
            _unfinished.append(_Unfinished(adata, (adata.obs_names, adata.var_names), lambda: write(fit)))
            error.add_note("The fit is not lost. Mend that, and call nsf.tl.keep_interrupted(adata).")
            raise
    except Interrupted as interrupted:
        finish = interrupted.finish
        _unfinished.append(_Unfinished(adata, (adata.obs_names, adata.var_names), lambda: write(finish())))
        raise KeyboardInterrupt(
            "Nothing was changed. To keep the fit so far, call nsf.tl.keep_interrupted(adata)."
        ) from None


def keep_interrupted(adata: Data, *, table_key: str | None = None) -> AnnData | None:
    """Store the fit that Ctrl-C has just stopped, or whose `factor_store` could not be written.

    An interrupted fit changes nothing. Its state is kept until the next fit begins, and this writes it.

    Parameters
    ----------
    adata
        The object that was being fitted.
    table_key
        The table of a SpatialData.

    Returns
    -------
    The copy if the fit was called with `copy=True`, else `None`. Writes the slots of :func:`~nsf.tl.nsfh`, with
    `uns[key]["converged"]` false unless the fit had finished.

    Examples
    --------
    >>> nsf.tl.nsfh(adata)  # doctest: +SKIP
    KeyboardInterrupt
    >>> nsf.tl.keep_interrupted(adata)  # doctest: +SKIP
    """
    adata = tables.table(adata, table_key)
    if not _unfinished or _unfinished[0].adata is not adata:
        raise ValueError("The last fit was not one of this object that was interrupted after its start. Fit again.")
    obs_names, var_names = _unfinished[0].names
    if not (adata.obs_names.equals(obs_names) and adata.var_names.equals(var_names)):
        raise ValueError("The observations or genes have changed since the fit was interrupted. Fit again.")
    result = _unfinished[0].write()
    _unfinished.clear()
    return None if result is adata else result

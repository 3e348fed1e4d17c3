"""What all fitting functions do: read, fit, write."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from anndata import AnnData

from nsf._adata import inputs
from nsf._adata.common import Data, diagnostics, options, tables
from nsf._adata.inputs import Input, coordinates, models
from nsf._adata.results import keys, slots
from nsf._adata.results.factor_store import checked_store
from nsf._adata.results.params import of_model
from nsf._core.methods.training import Interrupted, Job
from nsf._core.model.definition import Model
from nsf._core.model.fitted import Fit
from nsf._core.runtime import threads
from nsf._core.runtime.files import check_writable


@dataclass(frozen=True)
class _Unfinished:
    adata: AnnData
    names: tuple[Any, Any]
    write: Callable[[], AnnData]


_unfinished: list[_Unfinished] = []  # at most one: that of the last fit, if it was interrupted


def fit_model(name: str, adata: Data, **arguments: Any) -> AnnData | None:
    """Fit the model `name`, given the arguments of its public function."""
    model = models.model(name, **options.among(arguments, models.model))
    with prepared(tables.table(adata, arguments["table_key"]), model, arguments) as (job, destination):
        from nsf._core import fitting

        reading: dict[str, Any] = options.among(arguments, inputs.read) | {"continuous": model.link == "identity"}
        source = inputs.read(adata, **reading, spatial=model.n_spatial > 0, markers=model.learns_number)
        params = of_model(name, model, job)
        begin(source, model, job)
        if (sized := fitting.with_numbers(source.data, model, job)) is not model:
            numbers = f"n_factors={sized.n_factors}, n_spatial={sized.n_spatial}"
            finding = f"This fit cannot learn its numbers, so it takes them from the default method: {numbers}."
            diagnostics.report("borrowed_numbers", sized.n_factors, finding, "Pass those to skip that step.")
        written = run(fitting.factorize, source, sized, job, lambda fit: slots.write(source, fit, params, destination))
    return written if destination.copy else None


@contextmanager
def prepared(adata: AnnData, model: Model, arguments: dict[str, Any]) -> Iterator[tuple[Job, slots.Destination]]:
    """From a public function's arguments, and on its threads. Refuses first what could not be written afterwards."""
    method, seed = models.method(arguments["method"], model), options.seed(arguments["rng"])
    keys.check(adata, key := arguments["key_added"])
    tables.check_copy(adata, copy=arguments["copy"])
    if (checkpoint := arguments.get("checkpoint")) is not None:
        check_writable(checkpoint := Path(checkpoint))
    store = checked_store(arguments.get("factor_store"))
    job = Job(method, seed, key if arguments["progress"] else None, checkpoint, fetch=store is None, assessed=True)
    with threads.using(arguments["n_jobs"]), diagnostics.collecting() as reported:
        yield job, slots.Destination(key, arguments["copy"], store, reported)


def begin(source: Input, model: Model, job: Job) -> None:
    """Check the fit. If it may go on, the one that was interrupted before it is given up."""
    from nsf._core.fitting import check

    check(source.data, model, job)
    if model.length_scale is not None and model.n_spatial:
        coordinates.check_length_scale(source.data.locations, model.length_scale)
    _unfinished.clear()


def run(flow: Callable[..., Fit], source: Input, model: Model, job: Job, write: Callable[[Fit], AnnData]) -> AnnData:
    """Fit by a flow of `fitting`, and write. On Ctrl-C, leave the writing to `keep_interrupted`."""
    adata = source.adata
    try:
        fit = flow(source.data, model, job)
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

"""What a fit has to say about itself. Each finding is a row of its table, and a message is made from its rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from nsf._adata.common import options

CHECKS = {  # each with its kind, and its level: "silent", logged as a "message", or a "warning"
    "converged": ("fit", "silent"),
    "not_converged": ("fit", "warning"),
    "no_programs": ("fit", "warning"),
    "dead_factors": ("fit", "warning"),
    "noise_factors": ("fit", "warning"),
    "wrong_roles": ("fit", "warning"),
    "extreme_batch_effects": ("fit", "warning"),
    "spill": ("fit", "message"),
    "background": ("fit", "message"),
    "empty_observations": ("left out", "silent"),
    "other_genes": ("left out", "silent"),
    "off_tissue": ("left out", "message"),
    "background_rows": ("left out", "message"),
    "not_genes": ("left out", "message"),
    "unmeasured_genes": ("left out", "message"),
    "reference_cells": ("left out", "message"),
    "reference_types": ("left out", "message"),
    "reference_genes": ("left out", "message"),
    "missing_genes": ("left out", "warning"),
    "n_factors": ("guessed", "silent"),
    "borrowed_numbers": ("guessed", "message"),
    "counts": ("guessed", "message"),
    "chosen_genes": ("guessed", "message"),
    "sections": ("guessed", "message"),
    "coordinates": ("guessed", "message"),
    "fitted_as_given": ("input", "message"),
    "length_scale": ("input", "warning"),
    "twin_types": ("input", "warning"),
}


class Diagnostic(NamedTuple):
    """A row of the table."""

    check: str
    n: int  # of the things that it is about
    finding: str
    advice: str = ""


_collected: ContextVar[list[Diagnostic] | None] = ContextVar("diagnostics", default=None)


@contextmanager
def collecting() -> Iterator[list[Diagnostic]]:
    """The list that gets all that is reported meanwhile."""
    token = _collected.set(rows := list[Diagnostic]())
    try:
        yield rows
    finally:
        _collected.reset(token)


def report(check: str, n: int, finding: str, advice: str = "", *, about: object = None) -> None:
    """Say it at once, and keep it if a fit is under way. It is not said twice `about` one object."""
    row, rows = Diagnostic(check, int(n), finding, advice), _collected.get()
    if rows is not None:
        rows.append(row)
    say([row], about)


def say(rows: list[Diagnostic], about: object = None) -> None:
    """Findings in a row with the same advice make one message."""
    for (level, advice), group in groupby(rows, lambda row: (CHECKS[row.check][1], row.advice)):
        message = " ".join([*(row.finding for row in group), advice]).rstrip()
        if level == "warning":
            options.warn(message)
        elif level == "message":
            options.tell(message, about)


def table(rows: list[Diagnostic]) -> pd.DataFrame:
    """As it is stored."""
    records = [(row.check, *CHECKS[row.check], *row[1:]) for row in rows]
    return pd.DataFrame(records, list(map(str, range(len(rows)))), ["check", "kind", "level", *Diagnostic._fields[1:]])

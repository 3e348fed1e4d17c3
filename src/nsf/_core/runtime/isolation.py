"""Keeping other libraries' side effects from the user."""

import random
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def undisturbed() -> Iterator[None]:
    """Put back the warning filters and Python's global generator, which some libraries change as they load or run."""
    state = random.getstate()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        random.setstate(state)


class Bar(tqdm):
    """A progress bar without tqdm's watchdog thread, which would outlive the fit."""

    monitor_interval = 0

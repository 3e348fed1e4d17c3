"""Showing progress."""

from tqdm import tqdm


class Bar(tqdm):
    """A progress bar."""

    monitor_interval = 0  # tqdm's watchdog thread would outlive the fit

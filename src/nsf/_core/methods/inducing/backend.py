"""TensorFlow, imported without its start-up noise and without a trace in the process's settings."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

__all__ = ["Adam", "tf", "tfp"]

_LOG_LEVEL = "TF_CPP_MIN_LOG_LEVEL"
_STDERR = 2


@contextmanager
def _quietly() -> Iterator[None]:
    # Some of the noise is written by C++ before it has read its log level, so the descriptor itself is diverted.
    level, stderr = os.environ.get(_LOG_LEVEL), os.dup(_STDERR)
    os.environ.setdefault(_LOG_LEVEL, "3")
    sys.stderr.flush()
    try:
        with Path(os.devnull).open("w") as nowhere, warnings.catch_warnings(action="ignore"):
            os.dup2(nowhere.fileno(), _STDERR)
            yield
    finally:
        os.dup2(stderr, _STDERR)
        os.close(stderr)
        if level is None:
            del os.environ[_LOG_LEVEL]


with _quietly():
    import tensorflow as tf
    import tensorflow_probability as tfp
    from tf_keras.optimizers import Adam

    tfp.distributions.Normal(0.0, 1.0)  # TFP loads lazily, and TensorFlow looks for GPUs at its first operation

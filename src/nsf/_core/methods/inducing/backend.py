"""TensorFlow, imported without most of its start-up noise and started with the threads that a fit may use."""

import os
import warnings
from contextlib import suppress

from nsf._core.runtime import threads
from nsf._core.runtime.isolation import undisturbed

__all__ = ["Adam", "limit_threads", "tf", "tfp"]

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
try:
    with undisturbed(), warnings.catch_warnings(action="ignore"):
        import tensorflow as tf
        import tensorflow_probability as tfp
        from tf_keras.optimizers import Adam

        _ = tfp.math.psd_kernels  # TFP loads lazily
except ImportError as error:
    raise ImportError(
        f"The inducing method needs TensorFlow, which cannot be imported ({error}). So do TFP kernels, and "
        "likelihood='gaussian' in a nonnegative model. Use method='neighbors' with a named kernel and, in a "
        "nonnegative model, likelihood='poisson' or 'nb'. Or run `pip install tensorflow tensorflow-probability "
        "tf-keras setuptools` where TensorFlow has wheels: not on Intel Macs, Windows on ARM or the newest Python."
    ) from error


def limit_threads() -> None:
    """Give it the current number of threads, within and between operations, unless the user has chosen one."""
    for kind in ("intra", "inter"):
        chosen = getattr(tf.config.threading, f"get_{kind}_op_parallelism_threads")()
        if not chosen and f"TF_NUM_{kind.upper()}OP_THREADS" not in os.environ:
            with suppress(RuntimeError):  # it is running already, and sizes its pools only once
                getattr(tf.config.threading, f"set_{kind}_op_parallelism_threads")(threads.available())

"""Logarithms and their inverse in float32 without a library call, so that the loops around them vectorize.

x = 2ᵉ f with f in [√½, √2), and log f = 2 artanh((f − 1) / (f + 1)) by its series.
"""

import numpy as np

from nsf._core.runtime.jit import compiled

ONE = np.float32(1)  # numba would take a plain 1 for 64 bits
_ROOT_OF_HALF = 0x3F3504F3  # its bits
_LARGEST_EXPONENT = np.float32(87)  # the last whose exponential fits float32 on both sides


@compiled
def log(x: np.float32) -> np.float32:
    """The logarithm of a positive and finite x."""
    bits = np.float32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _ROOT_OF_HALF) >> 23)
    fraction = np.int32(bits - (exponent << 23)).view(np.float32)
    return _by_series(exponent, (fraction - ONE) / (fraction + ONE))


@compiled
def log1p(x: np.float32) -> np.float32:
    """The logarithm of 1 + x, with all the digits of a small x. It is NaN if x is not finite."""
    whole = np.float32(ONE + x)
    exponent = np.int32(np.int32(whole.view(np.int32) - _ROOT_OF_HALF) >> 23)
    fraction = whole * np.int32((127 - exponent) << 23).view(np.float32)  # times 2⁻ᵉ
    return _by_series(exponent, (fraction - ONE if exponent else x) / (fraction + ONE))


@compiled
def exp(x: np.float32) -> np.float32:
    """eˣ = 2ⁿ eʳ, with the series for r within ± ½ log 2. It is level beyond ±87, and NaN stays NaN."""
    x = -_LARGEST_EXPONENT if x < -_LARGEST_EXPONENT else _LARGEST_EXPONENT if x > _LARGEST_EXPONENT else x
    n = np.floor(x * np.float32(1.4426950408889634) + np.float32(0.5))
    r = x - n * np.float32(0.6931471805599453)
    tail = np.float32(1 / 24) + r * (np.float32(1 / 120) + r * np.float32(1 / 720))
    series = ONE + r * (ONE + r * (np.float32(1 / 2) + r * (np.float32(1 / 6) + r * tail)))
    return series * np.int32(np.int32(np.int32(n) + 127) << 23).view(np.float32)


@compiled
def _by_series(exponent: np.int32, z: np.float32) -> np.float32:
    square = z * z
    series = np.float32(2) + square * (np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(2 / 7)))
    return np.float32(exponent) * np.float32(0.6931471805599453) + z * series

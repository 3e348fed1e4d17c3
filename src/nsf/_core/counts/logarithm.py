"""Logarithms and their inverse in float32 without a library call, so that they take vectors or let a loop vectorize.

x = 2ᵉ f with f in [√½, √2), and log f = 2 artanh((f − 1) / (f + 1)) by its series.
"""

from typing import Any

import numpy as np

from nsf._core.runtime.jit import inlined
from nsf._core.runtime.lanes import exponent, maximum, minimum, power_of_two

ONE = np.float32(1)  # numba would take a plain 1 for 64 bits
_LOG_OF_TWO = np.float32(np.log(2))
_ROOT_OF_HALF = 0x3F3504F3  # its bits
_LARGEST_EXPONENT = 87  # the last whose exponential fits float32 on both sides


@inlined
def log(x: Any) -> Any:
    """Of a vector of positive and finite numbers."""
    power = exponent(x * 2**0.5)
    fraction = x * power_of_two(0 - power)
    return _by_series(power, (fraction - 1) / (fraction + 1))


@inlined
def exp(x: Any) -> Any:
    """Of a vector: eˣ = 2ⁿ eʳ, with the series for r within ± ½ log 2. It is level beyond ±87, and NaN stays NaN."""
    x = minimum(maximum(x, -_LARGEST_EXPONENT), _LARGEST_EXPONENT)
    scale = power_of_two(maximum(-126, x * (1 / _LOG_OF_TWO) + 0.5))
    r = x - exponent(scale) * _LOG_OF_TWO
    return scale * (1 + r * (1 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * (1 / 120 + r * (1 / 720)))))))


@inlined
def log1p(x: np.float32) -> np.float32:
    """The logarithm of 1 + x for one number, with all the digits of a small x. It is NaN if x is not finite."""
    whole = np.float32(ONE + x)
    power = np.int32(np.int32(whole.view(np.int32) - _ROOT_OF_HALF) >> 23)
    fraction = whole * np.int32((127 - power) << 23).view(np.float32)  # times 2⁻ᵉ
    return _by_series(np.float32(power), (fraction - ONE if power else x) / (fraction + ONE))


@inlined
def _by_series(power: Any, z: Any) -> Any:
    square = z * z
    series = np.float32(2) + square * (np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(2 / 7)))
    return power * _LOG_OF_TWO + z * series

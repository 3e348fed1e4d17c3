"""Checks of plain arguments, and the way nsf talks to its user."""

import inspect
import logging
import warnings
import weakref
from collections.abc import Callable, Collection, Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

Seed = int | np.random.Generator | None
Columns = str | Sequence[str]

_LONGEST_LIST = 30  # items, which take a few lines of a message

_told: dict[str, weakref.ref[Any]] = {}  # by message, the object that it was last about


class MissingKeyError(KeyError, ValueError):
    """A key that is not there. Unlike a plain `KeyError`, it prints its message without quotes."""

    def __str__(self) -> str:
        return str(self.args[0])


def listing(items: Iterable[Any], limit: int = _LONGEST_LIST) -> str:
    """Some items for a message."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items if item is not None]
    more = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more if shown else "none"


def some_rows(rows: np.ndarray, names: Any) -> str:
    """The first few rows for a message, with their names if there are any."""
    shown = [f"row {row}" if names is None else f"{names[row]!r} (row {row})" for row in rows[:3]]
    return ", ".join(shown) + ", …" * (len(rows) > 3)


def lookup(mapping: Any, key: Any, where: str, argument: str) -> Any:
    """`mapping[key]`, or an error that lists the keys."""
    if not isinstance(key, str) or key not in mapping:
        keys = listing(mapping.keys())
        raise MissingKeyError(f"{key!r} is not in {where}. Set `{argument}` to a key that exists: {keys}.")
    return mapping[key]


def is_auto(choice: Any) -> bool:
    """Whether an argument, which may be an array, is "auto"."""
    return isinstance(choice, str) and choice == "auto"


def unset(value: Any) -> Any:
    """An argument that may have come from a file, with `None` again for the empty string."""
    return None if isinstance(value, str) and not value else value


def plain(key: Any) -> Any:
    """`unset`, and several columns as a list, the only sequence that `uns` can store."""
    return list(key) if pd.api.types.is_list_like(key) else unset(key)


def among(arguments: dict[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Those of a public function's arguments that it hands on to another."""
    return {name: arguments[name] for name in arguments.keys() & inspect.signature(function).parameters}


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={value!r} is not available here. Choose from {listing(choices)}.")


def check_whole(name: str, value: Any, lowest: int, highest: int | None = None, *, or_auto: bool = False) -> None:
    """Refuse what is not a whole number in the range."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < lowest or (highest is not None and value > highest):
        span = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
        other = " or 'auto'" if or_auto else ""
        raise ValueError(f"{name} must be a whole number {span}{other}, not {value!r}.")


def seed(rng: Seed) -> int:
    """A seed that can be stored. A generator, or `None`, gives a random one."""
    if rng is None or isinstance(rng, np.random.Generator | np.random.SeedSequence | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(2**31))
    check_whole("rng", rng, 0, 2**63 - 1)
    return int(rng)


def tell(message: str, about: object = None) -> None:
    """Say what was decided for the user, through the logger "nsf". Not again for each step `about` one object."""
    if about is None or message not in _told or _told[message]() is not about:
        logging.getLogger("nsf").warning(message)
    if about is not None:
        _told[message] = weakref.ref(about)


def warn(message: str) -> None:
    """Warn that a result may mislead, pointing at the user's line."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("nsf."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, UserWarning, stacklevel=level)

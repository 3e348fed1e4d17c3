"""A warning from nsf fails its test, unless `pytest.warns` or the mark `warns` asserts it.

`@pytest.mark.warns(pattern, ...)` requires a warning for each pattern. With `sometimes=True` it only allows them: that
is for tests whose cases differ, and for fits of so few spots that rounding decides.
"""

import re
import warnings
from contextlib import contextmanager
from pathlib import Path

import pytest

import nsf

SOURCE, TESTS = Path(nsf.__file__).parent, Path(__file__).parent


def is_ours(warning):
    """Those of nsf point at the line that called it. What other libraries say of nsf's own lines counts too."""
    path = Path(warning.filename)
    is_caller = path.is_relative_to(TESTS) or warning.filename.startswith("<")  # a doctest
    return path.is_relative_to(SOURCE) or (is_caller and warning.category is UserWarning)


@contextmanager
def expecting(required, allowed):
    with warnings.catch_warnings(record=True) as caught:
        yield
    ours = [str(each.message) for each in caught if is_ours(each)]
    for each in caught:
        if not is_ours(each):
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    faults = [f"unexpected warning: {text}" for text in ours if not any(re.search(p, text) for p in allowed)]
    faults += [f"no warning matches {p!r}" for p in required if not any(re.search(p, text) for text in ours)]
    if faults:
        pytest.fail("\n".join(dict.fromkeys(faults)), pytrace=False)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_setup():
    with expecting([], []):
        return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    marks = list(item.iter_markers("warns"))
    required = [pattern for mark in marks if not mark.kwargs.get("sometimes") for pattern in mark.args]
    with expecting(required, [pattern for mark in marks for pattern in mark.args]):
        return (yield)

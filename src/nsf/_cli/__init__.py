"""The command line, for cluster jobs."""

import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from nsf._cli import commands
from nsf._cli.flags import parser

_REFUSALS = (ValueError, TypeError, OSError, ImportError, MemoryError, FloatingPointError)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Bad input gives one line and a nonzero exit status."""
    options = parser().parse_args(arguments)
    try:
        with _saying_once():
            getattr(commands, options.command)(options)
    except KeyboardInterrupt:
        _say("interrupted", "run the same command again" + " to resume" * (options.command == "fit"))
        return 130
    except _REFUSALS as error:
        _say("error", error)
        return 1
    return 0


@contextmanager
def _saying_once() -> Iterator[None]:
    """Warnings become single lines, and what several steps notice is said by the first."""
    logger, said = logging.getLogger("nsf"), dict[str, logging.LogRecord]()

    def is_new(record: logging.LogRecord) -> bool:
        return said.setdefault(record.getMessage(), record) is record

    logger.addFilter(is_new)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            yield
    finally:
        logger.removeFilter(is_new)


def _say(kind: str, message: object) -> None:
    print(f"nsf: {kind}: {' '.join(str(message).split())}", file=sys.stderr)

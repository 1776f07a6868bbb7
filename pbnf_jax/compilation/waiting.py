"""Telling the user what a long wait is for, through the logger "pbnf_jax"."""

import contextlib
import contextvars
import logging
import threading
from collections.abc import Iterator
from typing import Any

_PATIENCE = 4.0  # seconds
_logger = logging.getLogger("pbnf_jax")


class _Wait:
    """A call in progress. Once it has lasted, each new activity is announced once."""

    def __init__(self, work: str | None) -> None:
        self.work, self.activity, self.late = work, "computing", False
        self._said: set[str] = set()

    def announce(self) -> None:
        self.late = True
        if self.work and self.activity not in self._said:
            self._said.add(self.activity)
            _logger.warning("pbnf_jax: %s: %s...", self.work, self.activity)


_current: contextvars.ContextVar[_Wait | None] = contextvars.ContextVar("wait", default=None)


@contextlib.contextmanager
def announced(work: str | None) -> Iterator[None]:
    """Name this work if it lasts. Within other work, or with no name, nothing more is said."""
    if _current.get() is not None:
        yield
        return
    wait = _Wait(work)
    timer, token = threading.Timer(_PATIENCE, wait.announce), _current.set(wait)
    timer.daemon = True
    with contextlib.suppress(RuntimeError):  # The interpreter is shutting down.
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _current.reset(token)


def counter(total: int | None, unit: str, shown: bool) -> Any:
    """A progress bar, which appears once the work has taken three seconds."""
    from tqdm import tqdm

    return tqdm(total=total, unit=unit, delay=3, disable=not shown)


@contextlib.contextmanager
def doing(activity: str) -> Iterator[None]:
    """Say, if the wait is long already or becomes so, that this is what it is spent on."""
    wait = _current.get() or _Wait(None)
    before, wait.activity = wait.activity, activity
    if wait.late:
        wait.announce()
    try:
        yield
    finally:
        wait.activity = before

"""Waits for a condition, up to a timeout."""

import time
from collections.abc import Callable
from typing import TypeVar

PATIENCE_SECONDS = 45
"""The default timeout. It is long because the machine may be busy."""
MIN_PAUSE_SECONDS, MAX_PAUSE_SECONDS = 0.01, 0.05

T = TypeVar("T")


def poll(
    probe: Callable[[], T | None], timeout: float = PATIENCE_SECONDS, max_pause: float = MAX_PAUSE_SECONDS
) -> T | None:
    """Returns the probe's first true result, or None on timeout. The pause doubles up to `max_pause`."""
    deadline, pause = time.monotonic() + timeout, MIN_PAUSE_SECONDS
    while not (result := probe()):
        if time.monotonic() > deadline:
            return None
        time.sleep(pause)
        pause = min(2 * pause, max_pause)
    return result


def wait_for(
    what: str,
    probe: Callable[[], T | None],
    timeout: float = PATIENCE_SECONDS,
    max_pause: float = MAX_PAUSE_SECONDS,
) -> T:
    """Returns the probe's first true result, or raises TimeoutError."""
    if (result := poll(probe, timeout, max_pause)) is None:
        raise TimeoutError(f"timed out after {timeout:g} s waiting for {what}")
    return result

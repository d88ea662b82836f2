"""Stopping cleanly when a scheduler or a person asks."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)
]


class Stopped(BaseException):
    """A signal asked the job to end. Only the units in progress are lost."""

    def __init__(self, number: int) -> None:
        super().__init__(f"stopped by {signal.Signals(number).name}")
        self.number = number


@contextmanager
def stop_on_signals() -> Iterator[Callable[[], None]]:
    """Raise `Stopped` at the first signal. Yields a check, in case a finaliser swallows it."""
    received: list[int] = []

    def check() -> None:
        if received:
            raise Stopped(received[0])

    def handle(number: int, _: FrameType | None) -> None:
        # torchrun repeats what the scheduler sent, and that must not break off the clean-up.
        if not received:
            received.append(number)
            check()

    in_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, handle) for number in _SIGNALS if in_main}
    try:
        yield check
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_IGN if received else handler)

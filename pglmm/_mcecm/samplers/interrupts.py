"""Keeping Ctrl-C through code that would lose it."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_MOST_SIGNALS = 4096


@contextmanager
def interrupts_held() -> Iterator[list[int]]:
    """Hold back SIGINT, and give it to the caller's own handler when the block ends.

    Python drops an exception that is raised in `__del__`, so nothing is raised inside the block.
    A library may put in its own handler for a while and forget what that caught, so signals are
    also read from the wake-up descriptor, to which Python writes whichever handler is in place.
    The list holds the interrupts, once the block has ended.
    """
    held: list[int] = []
    handler = signal.getsignal(signal.SIGINT)
    if handler is None or threading.current_thread() is not threading.main_thread():
        yield held  # the signal is not Python's, or not this thread's
        return
    signal.signal(signal.SIGINT, lambda number, _: held.append(number))
    try:
        with _recording(held):
            yield held
    finally:
        signal.signal(signal.SIGINT, handler)
        if held:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _recording(interrupts: list[int]) -> Iterator[None]:
    """Borrow the wake-up descriptor. Its owner, such as an event loop, gets the other signals."""
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        owner = signal.set_wakeup_fd(writer.fileno())
        try:
            yield
        finally:
            signal.set_wakeup_fd(owner)
            with suppress(OSError):  # no signal came, or the owner's descriptor is full
                numbers = reader.recv(_MOST_SIGNALS)
                interrupts.extend(each for each in numbers if each == signal.SIGINT)
                if owner >= 0:
                    os.write(owner, bytes(each for each in numbers if each != signal.SIGINT))

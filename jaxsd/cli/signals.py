"""A second Ctrl-C or SIGTERM ends the process at once, whatever it is busy with. The first one saves the work."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ended_by_a_second_signal() -> Iterator[None]:
    """Python's handlers run only when the main thread is free, so another thread counts the signals."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    receiver, sender = socket.socketpair()
    sender.setblocking(False)

    def watch() -> None:
        seen = 0
        with receiver:
            while number := receiver.recv(1):
                seen += number[0] in (signal.SIGINT, signal.SIGTERM)
                if seen > 1:
                    os._exit(128 + number[0])

    before = signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)
    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(before)
        sender.close()

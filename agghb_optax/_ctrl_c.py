"""Keeping Ctrl-C out of a block that must not end halfway."""

import signal
import threading
from typing import Any


class CtrlC:
    """Postpones Ctrl-C until its ``with`` block has ended. A second one comes at once.

    It works only between `install` and `uninstall`. Those two take about 10
    microseconds, which is too long to repeat in each turn of a fast loop.
    """

    def __init__(self) -> None:
        self._handler: Any = signal.getsignal(signal.SIGINT)
        self._is_holding = self._is_pending = False

    def install(self) -> None:
        # Python raises nothing in another thread, or if the signal is ignored.
        is_main_thread = threading.current_thread() is threading.main_thread()
        if is_main_thread and callable(self._handler):
            signal.signal(signal.SIGINT, self._handle)

    def uninstall(self) -> None:
        """Restores the earlier handler, unless someone has set a new one since."""
        if signal.getsignal(signal.SIGINT) == self._handle:
            signal.signal(signal.SIGINT, self._handler)

    def _handle(self, number: int, frame: object) -> None:
        """Postpones the first signal inside the block, and passes on any other."""
        self._is_pending = self._is_holding and not self._is_pending
        if not self._is_pending:
            self._handler(number, frame)

    def __enter__(self) -> None:
        self._is_holding = True

    def __exit__(self, *error: object) -> None:
        self._is_holding = False
        if self._is_pending:
            self._handle(signal.SIGINT, frame=None)

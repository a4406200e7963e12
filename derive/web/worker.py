"""The program of a worker process, which does the page's tasks one at a time. worker_pool.py is the other end.

Starting a process is slow, so a cancelled task is interrupted and the process is kept.
"""

from __future__ import annotations

import _thread
import gc
import json
import os
import queue
import signal
import sys
import threading
import time
import traceback
from dataclasses import dataclass, field
from types import FrameType
from typing import BinaryIO

from derive import limits
from derive.api.interactive.unsaved_model import forget_models
from derive.api.progress import reporting_progress
from derive.errors import TOO_LARGE, DeriveError
from derive.web.tasks import Order, answers_to
from derive.web.wording import PAGE
from derive.web.worker_pool import json_line

# The time between two tries to interrupt a task.
_RETRY_SECONDS = 0.02
# The least time between two reports of progress.
_PROGRESS_SECONDS = 0.1
# An interruption in one of these functions would leave something half done for later tasks, or be ignored.
_UNINTERRUPTIBLE = frozenset(("_find_and_load", "__enter__", "__exit__", "__del__", "_send"))


class _Cancelled(BaseException):
    """Ends a cancelled task. It is no `Exception`, so that no handler in the task catches it."""


@dataclass
class _Task:
    """An order, with the state that the listening thread and the main thread share about it."""

    order: Order
    is_cancelled: bool = False
    is_interruptible: bool = False
    finished: threading.Event = field(default_factory=threading.Event)


class _Worker:
    """Does tasks in the main thread, while another thread listens for orders and cancellations."""

    def __init__(self, orders: BinaryIO, answers: BinaryIO) -> None:
        self._orders = orders
        self._answers = answers
        self._waiting: queue.SimpleQueue[_Task] = queue.SimpleQueue()
        self._current = _Task({})
        self._last_progress = 0.0

    def _listen(self) -> None:
        """Queue each order. At an empty line, interrupt the last task until it has ended."""
        last = None
        for line in self._orders:
            if line.strip():
                last = _Task(json.loads(line))
                self._waiting.put(last)
            elif last:
                last.is_cancelled = True
                while not last.finished.is_set():
                    _thread.interrupt_main()
                    last.finished.wait(_RETRY_SECONDS)
        # The server has gone.
        os._exit(0)

    def _on_interrupt(self, _signal: int, frame: FrameType | None) -> None:
        """Handle SIGINT: end the current task if it is cancelled, and if that is safe just now."""
        task = self._current
        is_unsafe = frame and any(x.f_code.co_name in _UNINTERRUPTIBLE for x, _ in traceback.walk_stack(frame))
        if task.is_cancelled and task.is_interruptible and not is_unsafe:
            task.is_interruptible = False
            raise _Cancelled

    def _send(self, line: bytes) -> None:
        self._answers.write(line)
        self._answers.flush()

    def _report_progress(self, share: float) -> None:
        if time.monotonic() - self._last_progress > _PROGRESS_SECONDS:
            self._last_progress = time.monotonic()
            self._send(json_line({"progress": share}))

    def _answer(self, task: _Task) -> None:
        try:
            task.is_interruptible = True
            with reporting_progress(self._report_progress):
                for answer in answers_to(task.order, self._report_progress):
                    self._send(json_line(answer))
        finally:
            task.is_interruptible = False

    def run(self) -> None:
        """Do tasks until the server has gone. An empty line tells the server that the worker is free."""
        signal.signal(signal.SIGINT, self._on_interrupt)
        gc.freeze()
        threading.Thread(target=self._listen, daemon=True).start()
        while True:
            self._send(b"\n")
            self._current = task = self._waiting.get()
            try:
                self._answer(task)
            except DeriveError as error:
                self._send(json_line({"failure": error.worded(PAGE), "is_refusal": True}))
            except _Cancelled:
                forget_models()
            except (RecursionError, MemoryError):
                forget_models()
                self._send(json_line({"failure": TOO_LARGE}))
            except Exception as error:  # noqa: BLE001
                forget_models()
                traceback.print_exc()
                self._send(json_line({"failure": f"derive has met a fault of its own: {error!r}"}))
            task.finished.set()


def main() -> None:
    """Run a worker on standard input and output.

    What a library prints must not get among the answers, so the standard streams are moved aside.
    """
    gc.set_threshold(*limits.COLLECTION_THRESHOLDS)
    orders = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(sys.stderr.fileno(), 1)
    try:
        _Worker(orders, answers).run()
    except BrokenPipeError:
        os._exit(0)


if __name__ == "__main__":
    main()

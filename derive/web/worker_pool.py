"""Starts, feeds and stops the server's worker processes. Each does one task at a time; a newer task cancels the older.

A task is a line of JSON, and so is each of its answers. An empty line means "stop" to a worker, and "done" from it.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import signal
import sys
import time
from asyncio.subprocess import DEVNULL, PIPE, Process
from collections.abc import AsyncIterator, Coroutine, Mapping, Sequence
from typing import Any

# How long a worker may take to stop before it is replaced.
_GRACE_SECONDS = 1.0
# How often the running time of a silent task is looked at.
_HEARTBEAT_SECONDS = 0.25
# An answer may hold a whole file.
_LONGEST_LINE = 2**30
# Without -P, a file in the user's folder could take the place of a module.
_WORKER_COMMAND = (sys.executable, "-P", "-m", "derive.web.worker")
_SUPERSEDED = "Stopped for newer work, perhaps from another tab."
_CRASHED = "The calculation crashed, perhaps for want of memory. Your text is safe."
# Windows has no sessions. This is its CREATE_NEW_PROCESS_GROUP, which `subprocess` names only there.
_NEW_PROCESS_GROUP = 0x200


def json_line(message: Mapping[str, Any]) -> bytes:
    return json.dumps(message).encode() + b"\n"


async def _kill_with_children(process: Process) -> None:
    """End a worker, and the Pandoc or TeX that it may be waiting for."""
    if sys.platform != "win32":
        os.killpg(process.pid, signal.SIGKILL)
    elif process.returncode is None:
        # Given a bare name, Windows would first look in the user's folder.
        taskkill = os.path.join(os.environ.get("SYSTEMROOT", r"C:\Windows"), "System32", "taskkill.exe")
        with contextlib.suppress(OSError):
            arguments = "/F", "/T", "/PID", str(process.pid)
            killer = await asyncio.create_subprocess_exec(taskkill, *arguments, stdout=DEVNULL, stderr=DEVNULL)
            await killer.wait()
        process.kill()


class _Task:
    """One task that waits for a worker or is being done: its order, and its answers so far."""

    def __init__(self, order: Mapping[str, Any]) -> None:
        self.order = order
        self.cancelled = asyncio.Event()
        #: Lines of JSON, and None after the last.
        self.answers: asyncio.Queue[bytes | None] = asyncio.Queue()

    def fail(self, cause: str) -> None:
        self.answers.put_nowait(json_line({"failure": cause}))


class WorkerProcess:
    """One worker, with a time limit for each task. Its process is replaced if it crashes or does not stop."""

    def __init__(self, most_seconds: float, command: Sequence[str] = _WORKER_COMMAND) -> None:
        self._most_seconds = most_seconds
        self._command = command
        self._process: Process | None = None
        self._newest: _Task | None = None
        self._turn = asyncio.Lock()
        self._running: set[asyncio.Task[None]] = set()

    async def _started(self) -> Process:
        """Return the worker's process once it has imported what it needs. A new one is started if there is none."""
        if self._process is None or self._process.returncode is not None:
            paths = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
            # In a process group of its own, it does not hear the terminal's Ctrl-C.
            self._process = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=PIPE,
                stdout=PIPE,
                limit=_LONGEST_LINE,
                env=os.environ | paths,
                start_new_session=True,
                creationflags=_NEW_PROCESS_GROUP if sys.platform == "win32" else 0,
            )
            assert self._process.stdout
            await self._process.stdout.readline()
        return self._process

    async def _kill(self) -> None:
        if process := self._process:
            self._process = None
            with contextlib.suppress(ProcessLookupError, PermissionError):
                await _kill_with_children(process)
            await process.communicate()

    async def _work(self, task: _Task, process: Process) -> None:
        """Send a task to the process and pass its answers on, until it is done, cancelled or out of time."""
        assert process.stdin

        async def relay() -> bool:
            """Pass the answers on, and tell whether the worker ended the task without crashing."""
            assert process.stdout
            while (line := await process.stdout.readline()).endswith(b"\n") and line.strip():
                task.answers.put_nowait(line)
            return line == b"\n"

        process.stdin.write(json_line(task.order))
        relaying = asyncio.create_task(relay())
        cancelling = asyncio.create_task(task.cancelled.wait())
        try:
            await asyncio.wait([relaying, cancelling], timeout=self._most_seconds, return_when=asyncio.FIRST_COMPLETED)
            if not relaying.done():
                late = f"Stopped after {self._most_seconds:g} seconds. The commands in a terminal have no such limit."
                task.fail(_SUPERSEDED if cancelling.done() else late)
                process.stdin.write(b"\n")
                await asyncio.wait([relaying], timeout=_GRACE_SECONDS)
            elif not relaying.result():
                task.fail(_CRASHED)
            is_reusable = relaying.done() and relaying.result()
        finally:
            relaying.cancel()
            cancelling.cancel()
            await asyncio.wait([relaying, cancelling])
        if not is_reusable:
            await self._kill()

    async def _run(self, task: _Task) -> None:
        """Wait until the worker is free, and then have it do a task, unless that has been cancelled meanwhile."""
        try:
            async with self._turn:
                process = await self._started()
                if task.cancelled.is_set():
                    task.fail(_SUPERSEDED)
                else:
                    await self._work(task, process)
        except OSError as error:
            task.fail(f"The calculation could not start: {error.strerror}.")
        except asyncio.CancelledError:
            task.fail("derive serve has been ended.")
            raise
        finally:
            task.answers.put_nowait(None)

    def _in_the_background(self, work: Coroutine[None, None, None]) -> None:
        # The event loop keeps only a weak reference to what it runs.
        running = asyncio.create_task(work)
        self._running.add(running)
        running.add_done_callback(self._running.discard)

    def warm_up(self) -> None:
        """Start the process now, so that the first task does not wait for its imports."""

        async def start() -> None:
            async with self._turn:
                await self._started()

        self._in_the_background(start())

    async def answers(self, order: Mapping[str, Any]) -> AsyncIterator[bytes]:
        """Yield the answers to an order, and its running time each second. Any older task is cancelled.

        This task is cancelled too if nobody listens any more.
        """
        if self._newest:
            self._newest.cancelled.set()
        self._newest = task = _Task(order)
        self._in_the_background(self._run(task))
        start = time.monotonic()
        reported_seconds = 0
        try:
            while True:
                line: bytes | None = b""
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(_HEARTBEAT_SECONDS):
                        line = await task.answers.get()
                if line is None:
                    return
                # The time goes before an answer, which may be the last.
                seconds = int(time.monotonic() - start)
                if seconds > reported_seconds:
                    reported_seconds = seconds
                    yield json_line({"seconds": seconds})
                if line:
                    yield line
        finally:
            task.cancelled.set()

    async def close(self) -> None:
        """End every task, and the process."""
        for running in self._running:
            running.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
        await self._kill()

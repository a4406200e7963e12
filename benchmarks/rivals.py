"""derive against SymPy and Storm, each in a process of its own under a time limit."""

from __future__ import annotations

import multiprocessing
import os
import resource
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from multiprocessing.connection import Connection

from benchmarks import families
from benchmarks.solvers import SOLVERS

CASES = {
    "crew": (3, 4, 6),
    "grid": (2, 3, 4, 8),
    "spares": (20, 50),
    "mesh": (8, 10, 12, 16),
    "machines": (4, 6, 8, 10),
}
# What a process may spend on imports, set-up and evaluating its answer, beyond the limit.
_GRACE = 5


@dataclass(frozen=True)
class Outcome:
    """Without `seconds`, the solver ran out of time or, if `refused`, declined."""

    seconds: float | None = None
    value: Fraction | None = None
    megabytes: int = 0
    refused: bool = False


def _work(solver: str, family: str, size: int, pipe: Connection) -> None:
    from derive.errors import TooLargeError

    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    try:
        seconds, value = SOLVERS[solver](family, size)
        pipe.send(Outcome(seconds, value, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024))
    except TooLargeError:
        pipe.send(Outcome(refused=True))


def _run(solver: str, family: str, size: int, limit: float) -> Outcome:
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(solver, family, size, theirs))
    process.start()
    theirs.close()
    outcome: Outcome = ours.recv() if ours.poll(limit + _GRACE) else Outcome()
    process.kill()
    process.join()
    return outcome


def _cell(outcome: Outcome, limit: float) -> str:
    if outcome.seconds is None:
        return "refused" if outcome.refused else f"> {limit:g} s"
    return f"{outcome.seconds:.2g} s, {outcome.megabytes} MB"


def table(limit: float) -> Iterator[str]:
    yield "| model | states | derive, one fraction | SymPy | Storm, better solver | ratio | derive, layered |"
    yield "| --- | --- | --- | --- | --- | --- | --- |"
    for family, sizes in CASES.items():
        stalled: set[str] = set()
        for size in sizes:
            # A solver that ran out of time is not given a larger model of the same family.
            found = {name: Outcome() if name in stalled else _run(name, family, size, limit) for name in SOLVERS}
            stalled |= {name for name, outcome in found.items() if outcome == Outcome()}
            if len({outcome.value for outcome in found.values()} - {None}) != 1:
                raise SystemExit(f"the answers for {family} {size} differ: {found}")
            storm = min(found["storm"], found["storm elimination"], key=lambda outcome: outcome.seconds or 1e9)
            rival, ours = min(x.seconds or 1e9 for x in (storm, found["sympy"])), found["fraction"].seconds
            ratio = "" if ours is None else f"> {limit / ours:.0f}" if rival == 1e9 else f"{rival / ours:.1f}"
            cells = [_cell(outcome, limit) for outcome in (found["fraction"], found["sympy"], storm)]
            states = len(getattr(families, family)(size)["states"])
            yield f"| {family} {size} | {states} | {' | '.join(cells)} | {ratio} | {_cell(found['layered'], limit)} |"

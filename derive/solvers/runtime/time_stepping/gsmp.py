"""A generalised semi-Markov process (GSMP) as plain lists, which a generated module can hold.

States and clocks are known by their numbers. A *clock* here is a clock of the model or one stage of it, and its law is
not exponential. A *column* is one of the results: the time in some states, or the count of some transitions.
Importing this loads no NumPy.
"""

from collections.abc import Mapping, Sequence
from typing import Any
from typing import NamedTuple as _NamedTuple


class _GsmpTransition(_NamedTuple):
    """A transition of a GSMP."""

    target: int
    #: A rate if there is no clock, and else a probability. Before values are given, an expression or its number.
    weight: Any
    #: The clock whose end causes the transition.
    clock: int | None
    #: The clocks that keep their ages.
    kept: tuple[int, ...]
    #: The columns that count the transition.
    counted: tuple[int, ...] = ()


class _GsmpState(_NamedTuple):
    """A state of a GSMP, with its clocks and the transitions that leave it."""

    name: str
    running: tuple[int, ...] = ()
    paused: tuple[int, ...] = ()
    #: The columns that the time in this state adds to. Column 0 is all time, so a state without it takes no time.
    columns: tuple[int, ...] = ()
    transitions: Sequence[_GsmpTransition] = ()
    #: Why the model has no value if this state is entered.
    fault: str = ""


class _ClockRank(_NamedTuple):
    """What decides the order of a clock among others that end at the same instant."""

    #: The name of the model's clock, which all its stages share.
    name: str
    is_last_stage: bool
    priority: int
    #: Copies of a clock that serve one group of units share this name, and are interchangeable.
    pool: str


def _is_limit_mode(mode: str) -> bool:
    """Tell whether a mode asks for the long run or a whole passage, and not for values at a time.

    The modes are "limits", "variance" (which adds a passage's variance), "at" a time, and "average" up to a time.
    """
    return mode in ("limits", "variance")


class _Gsmp:
    """The structure of a GSMP, without the values of its weights and laws.

    Each of the `states` is the fields of a `_GsmpState`, in which a weight is the number of an operand. State 0 is the
    start. Each of the `ranks` is the fields of a `_ClockRank`. `laws` gives each clock the number of its law, and
    `forms` says how each law's operands are laid out. `counts` names the columns that count transitions.
    A `passage` ends in states that have no transitions, and only the column 1.
    """

    def __init__(
        self,
        states: Sequence[tuple[Any, ...]],
        ranks: Sequence[tuple[Any, ...]],
        laws: Mapping[int, int],
        forms: Sequence[tuple[Any, ...]],
        columns: int,
        counts: Mapping[int, str],
        passage: bool,
    ) -> None:
        #: What a generated module needs to make this object again.
        self.arguments = states, ranks, laws, forms, columns, counts, passage
        self._states = states
        self.ranks = [_ClockRank(*fields) for fields in ranks]
        self.laws = laws
        self.forms = forms
        self.columns = columns
        self.counts = counts
        self.passage = passage
        #: By operation and mode, the last operands and their results.
        self.last_results: dict[tuple[str, str], tuple[object, Any]] = {}

    def outputs(self, mode: str) -> int:
        """Return the number of values in a mode: the columns, or a passage's probability, mean and maybe variance."""
        if self.passage and _is_limit_mode(mode):
            return 3 if mode == "variance" else 2
        return self.columns

    def reachable_states(self, weights: Sequence[float]) -> list[_GsmpState]:
        """Return the states that are reached with these weights, numbered anew in breadth-first order."""
        numbers = {0: 0}
        queue = [0]
        states = []
        for old_number in queue:
            *fields, all_transitions = self._states[old_number]
            transitions = []
            for target, operand, *rest in all_transitions:
                if weights[operand] > 0:
                    if target not in numbers:
                        numbers[target] = len(numbers)
                        queue.append(target)
                    transitions.append(_GsmpTransition(numbers[target], weights[operand], *rest))
            states.append(_GsmpState(*fields)._replace(transitions=transitions))
        return states

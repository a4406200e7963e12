"""Refuses a state space that the methods which follow clock ages, such as supplementary variables, cannot solve."""

from __future__ import annotations

from derive import limits
from derive.advice import Remedy
from derive.errors import TooLargeError, listed_in_words
from derive.laws.catalogue import Fixed
from derive.laws.user_defined import GivenTransform
from derive.statespace.states import StateSpace


def is_fixed(space: StateSpace, timer: int) -> bool:
    return isinstance(space.timers[timer].law.simplest(), Fixed)


def check_space(space: StateSpace) -> None:
    """Refuse a state space that is too large, or that has a law known only by its transform."""
    most = limits.STATES_WITH_AGES
    if len(space.reached) > most:
        raise TooLargeError(f"clocks of different ages can be followed in up to {most:,} states", Remedy.SIMULATE)
    for timer in {space.timers[k] for state in space.reached for k in space.running[state]}:
        if isinstance(timer.law, GivenTransform):
            raise TooLargeError(
                f"clocks differ in age, so the law of {timer.clock} is needed as a named law or a density"
            )


def check_ages(space: StateSpace) -> None:
    """Refuse a transition that keeps more ages than a density can have dimensions, whatever the values are.

    Fixed clocks may have fixed offsets, and so count as one. The runtime tests again when it knows the offsets.
    """
    for source in space.reached:
        for target, label in space.transitions[source]:
            changes_no_clock = space.running[source] == space.running[target] and label.kept == space.live(source)
            ages = {"fixed" if is_fixed(space, k) else k for k in label.kept}
            if len(ages) >= limits.AGES and not changes_no_clock:
                names = listed_in_words(sorted(space.timers[k].clock for k in label.kept))
                raise TooLargeError(
                    f"clocks {names} all keep their ages as another starts, stops or pauses in "
                    f"state {space.origin(target)}, and the limit is {limits.AGES - 1}",
                    Remedy.SIMULATE,
                )

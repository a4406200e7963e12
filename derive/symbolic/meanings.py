"""Tells a composer what the quantities of the renewal equations mean, so that a part that is one of them can say so."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Mapping, Sequence

import sympy

from derive.formula.atoms import Count, Expr, Query, Transform
from derive.kernel.periods import Kernel
from derive.notation.parts import Meaning
from derive.search.terms import CALL, SUM, Term, within
from derive.symbolic.composer import Composer
from derive.symbolic.drafts import Drafter

# Visits are counted from this many states at most.
_MOST_REFERENCES = 5


def note_rates(composer: Composer, kernel: Kernel) -> None:
    space = kernel.space
    for state in space.reached:
        rates = [x.weight for _, x in space.arrows[state] if x.timer is None]
        if len(rates) > 1 or (rates and rates[0].is_Add):
            phrase = (
                "the total rate of the exponential transitions from {}"
                if space.running[state]
                else "the rate of leaving {}"
            )
            composer.note(composer.convert(sympy.Add(*rates)), Meaning(phrase, (space.place(state),)), "rate")


def note_transforms(composer: Composer, kernel: Kernel, terms: Sequence[Term]) -> None:
    """g*(a) is the chance that a clock ends before an event of rate a."""
    space, one = kernel.space, composer.convert.algebra.one
    for term in within(terms):
        if term.kind is CALL and term.data.function is Transform and term.data.fixed[1] == 0:
            clock, rate = term.data.fixed[0].name, term.items[0][0]
            if rate.kind is SUM:
                composer.note(rate, Meaning("a total rate of transitions during {}", (clock,)), "rate")
            timed = (i for i in space.reached if [space.timers[k].clock for k in space.running[i]] == [clock])
            state = next(
                (i for i in timed if composer.convert(sympy.Add(*space.exit_rates(i))).value == rate.value), None
            )
            if state is not None and space.arrows[state]:
                subjects = space.place(state), clock
                composer.note(term, Meaning("the chance that the system stays in {} throughout {}", subjects))
                composer.note(one - term, Meaning("the chance that the system leaves {} during {}", subjects))
                composer.note(one / term - one, Meaning("the odds that the system leaves {} during {}", subjects))


def note_system(composer: Composer, kernel: Kernel, drafter: Drafter, names: Mapping[Query, Expr]) -> None:
    """`names` are those of the system's results."""
    with contextlib.suppress(ZeroDivisionError):
        _note_rows(composer, kernel, drafter)
        for root in drafter.references()[:_MOST_REFERENCES]:
            (_note_passage if drafter.is_passage else _note_long_run)(composer, kernel, drafter, root, names)


def _note_rows(composer: Composer, kernel: Kernel, drafter: Drafter) -> None:
    place, time = kernel.space.place, drafter.column(None)
    until = ", or to the end of the passage" if drafter.is_passage else ""
    for i, row in drafter.rows.items():
        total = composer.convert.algebra.added([(x, 1) for x in row.exits.values()])
        for j, exit_ in row.exits.items():
            if j in drafter.rows and not drafter.is_passage:
                composer.note(exit_ / total, Meaning("the chance that {} regenerates next in {}", (place(i), place(j))))
        composer.note(time[i] / total, Meaning(f"the mean time from {{}} to the next regeneration{until}", (place(i),)))
        if drafter.is_passage:
            composer.note(
                drafter.ended[i] / total, Meaning("the chance that the passage ends in a period from {}", (place(i),))
            )


def _note_long_run(
    composer: Composer, kernel: Kernel, drafter: Drafter, root: int, names: Mapping[Query, Expr]
) -> None:
    place, row, algebra = kernel.space.place, drafter.rows[root], composer.convert.algebra
    entries = algebra.added([(x, 1) for x in row.exits.values()])
    whole = drafter.gathered(root, drafter.column(None))
    composer.note(whole / entries, Meaning("the mean length of a cycle between regenerations in {}", (place(root),)))
    composer.note(whole, Meaning("the total time for each unit of time in {}", (place(root),)))
    for scale, per in ((entries, "in a cycle from {}"), (algebra.one, "for each unit of time in {}")):
        for query, name in names.items():
            what = (
                "the mean number of the events that {} counts"
                if isinstance(query, Count)
                else "the mean time that counts for {}"
            )
            composer.note(
                drafter.gathered(root, drafter.column(query)) / scale, Meaning(f"{what}, {per}", (name, place(root)))
            )
        for i, visits in drafter.visits(root).items():
            what = "the mean time in {}" if drafter.rows[i].in_rates else "the mean number of regenerations in {}"
            composer.note(visits / scale, Meaning(f"{what} {per}", (place(i), place(root))))


def _note_passage(composer: Composer, kernel: Kernel, drafter: Drafter, root: int, names: Mapping[Query, Expr]) -> None:
    place, (name,) = kernel.space.place, names.values()
    for state, mean in drafter.means(root).items():
        composer.note(mean, Meaning("the value of {} if the system starts in {}", (name, place(state))))
    leaving, ending, spent = drafter.excursion(root)
    subjects = place(root), name
    composer.note(
        ending / leaving, Meaning("the chance that the passage of {1} ends before the system is back in {0}", subjects)
    )
    composer.note(
        (leaving - ending) / leaving,
        Meaning("the chance that the system is back in {0} before the passage of {1} ends", subjects),
    )
    composer.note(
        spent / leaving, Meaning("the mean time until the system is back in {0}, or the passage of {1} ends", subjects)
    )


def note_results(composer: Composer, results: Mapping[Expr, Term]) -> None:
    """A result may be the quotient of two parts, or a part that of two results."""
    one = composer.convert.algebra.one
    shown = {name: term for name, term in results.items() if term}
    for name, term in shown.items():
        composer.note(one / term, Meaning("the reciprocal of {}", (name,)))
    for (first, above), (second, below) in itertools.permutations(shown.items(), 2):
        composer.note(above / below, Meaning("the ratio of {} to {}", (first, second)))

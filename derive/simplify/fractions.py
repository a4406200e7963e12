"""Rewrites one term from its exact fraction, and finds the sums in a term that may cancel."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Collection, Iterator, Sequence

from derive.simplify.coordinates import Coordinates, TooLongError
from derive.simplify.splitting import Splitter
from derive.simplify.terms import CALL, LEAF, NUMBER, PRODUCT, SUM, Term, within

# A term with more unknowns is not multiplied out.
_MAX_UNKNOWNS = 24
# In monomials.
_SHORT_FRACTION = 60
# The work allowed beyond a limit, to complete a form.
_EXTRA_WORK = 3000


def expanded_forms(
    term: Term,
    is_probability: Callable[[Term], bool],
    sums: Sequence[Term],
    parts: Collection[int] = (),
    work_limit: int = 0,
) -> Iterator[Term]:
    """Yield forms of a term that are built from its fraction in lowest terms, with the `sums` kept together.

    The values in `parts` count as unknowns. With no `work_limit`, only short fractions are tried, and only briefly.
    """

    def is_unknown(x: Term) -> bool:
        return x.kind in (LEAF, CALL) or x.value in parts

    unknowns = list({x.value: x for x in within([term], is_unknown) if is_unknown(x)}.values())
    if not 0 < len(unknowns) <= _MAX_UNKNOWNS:
        return
    coordinates = Coordinates(unknowns, [k for k, x in enumerate(unknowns) if is_probability(x)], {})
    try:
        fraction = coordinates.fraction(term)
    except TooLongError:
        return
    choices = [(coordinates, [fraction]), *coordinates.changes_of_variables([fraction])]
    choices.sort(key=lambda choice: sum(map(len, choice[1][0])))
    for variables, (in_variables,) in choices if work_limit else choices[:2]:
        if work_limit or sum(map(len, in_variables)) <= _SHORT_FRACTION:
            splitter = Splitter(variables, work_limit + _EXTRA_WORK if work_limit else term.algebra.work)
            for total in sums:
                if not total.support & ~term.support:
                    with contextlib.suppress(TooLongError):
                        splitter.add_known(total)
            with contextlib.suppress(TooLongError, ZeroDivisionError):
                yield splitter.term(*in_variables)


def may_cancel(term: Term) -> bool:
    """Tell whether a term is a difference, other than a number less something, or the odds 1/x - 1."""
    if term.kind is not SUM:
        return False
    added = [x for x, sign in term.items if sign > 0]
    subtracted = [x for x, sign in term.items if sign < 0]
    if not subtracted or [x.kind for x in added] == [NUMBER]:
        return False
    is_reciprocal = len(added) == 1 and added[0].kind is PRODUCT and [k for _, k in added[0].items] == [-1]
    return not (is_reciprocal and [x.value for x in subtracted] == [1])


def cancelling_sums(term: Term) -> set[int]:
    """Return the values of the differences in a term that may cancel."""
    return {x.value for x in within([term]) if may_cancel(x)}

"""The mean time of a first passage upward in a birth-death chain: the sum of the times from each level to the next."""

from __future__ import annotations

from collections.abc import Sequence

from derive.algebra.atoms import ONE, ZERO, Expr
from derive.printing.parts import phrase
from derive.solvers.symbolic.any_size.chain import Move
from derive.solvers.symbolic.any_size.inequalities import Region, between, equal
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import Nodes, meaning_of_rate
from derive.solvers.symbolic.any_size.parts import OfLevel
from derive.solvers.symbolic.any_size.periods import is_loop, total_of


def birth_death_passage(nodes: Nodes) -> Expr | None:
    """Return the mean time of a chain's passage, if it has one node that steps both ways, and ends past the top."""
    parts = nodes.parts
    assumptions = parts.assumptions
    top = nodes.chain.top
    mode, *others = nodes.periods.modes
    moves = [move for move in mode.moves if not is_loop(move)]
    births = [x for x in moves if x.step == 1 or (x.is_last and assumptions.implies(x.where, equal(K, top)))]
    deaths = [x for x in moves if x.step == -1]
    above_bottom = between(ONE, K, top)
    if others or mode.clock or len(births) + len(deaths) < len(moves):
        return None
    for chosen, levels in ((births, nodes.levels), (deaths, above_bottom)):
        if assumptions.difference([levels], [move.where for move in chosen]):
            return None

    def rate(chosen: Sequence[Move], levels: Region) -> OfLevel:
        return parts.rate(parts.simplify.as_one(total_of(chosen), levels), levels, meaning_of_rate(chosen))

    birth, death = rate(births, nodes.levels), rate(deaths, above_bottom)
    meaning = phrase("the time at level {} in the long run, up to a constant factor", K)
    weight = parts.declare("ratio", (K,), nodes.levels, meaning, "main")
    weight.cases = {(ZERO,): ONE, (K,): parts.simplify(weight(K - 1) * birth(K - 1) / death(K), above_bottom)}
    weight.reason = phrase("equating the flows down and up between each level and the one below")
    meaning = phrase("the sum of {} up to level {}", weight(K), K)
    up_to = parts.of_level("denominator", parts.sum(weight, ZERO, K, nodes.levels), nodes.levels, meaning, "main")
    return parts.sum(lambda k: up_to(k) / (birth(k) * weight(k)), nodes.chain.start, top)

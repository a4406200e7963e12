"""Long-run means as ratios over one cycle, where each failure renews the system."""

from __future__ import annotations

from collections.abc import Callable

import sympy

from derive.algebra.atoms import ZERO, Expr, Moment
from derive.solvers.symbolic.any_size.inequalities import Region, equal, moved, region_of
from derive.solvers.symbolic.any_size.letters import K
from derive.solvers.symbolic.any_size.nodes import Nodes
from derive.solvers.symbolic.any_size.periods import Mode, total_of
from derive.solvers.symbolic.any_size.rewards import Earnings, Reward


def _renewing_state(nodes: Nodes) -> tuple[Mode, Region] | None:
    """Return the only failed state, if no clock enters it with an age, and its every move leads to the start."""
    assumptions = nodes.parts.assumptions
    chain = nodes.chain
    modes = nodes.periods.modes
    failed = [
        (number, region_of(region, mode.levels))
        for number, mode in enumerate(modes)
        for region in assumptions.where(chain.in_phase(chain.commands.failed, mode.phase), mode.levels)
    ]
    if len(failed) != 1 or assumptions.point(failed[0][1], K) is None:
        return None
    ((number, region),) = failed
    mode = modes[number]
    aged = (x for other in modes for x in other.keeping if x.target == number)
    moves = [x for x in mode.moves if not assumptions.excludes(x.where, region)]
    renews = all(x.target == 0 and assumptions.implies(region, equal(x.landing, chain.start)) for x in moves)
    is_fresh = all(assumptions.excludes(x.where, moved(region, K, x.landing)) for x in aged)
    is_alone = all(x.clock == mode.clock and x not in mode.keeping for x in moves)
    return (mode, region) if moves and renews and is_fresh and is_alone else None


def by_renewal(nodes: Nodes, reward: Reward, mtsf: Callable[[], Expr]) -> Expr | None:
    """Return a long-run mean in terms of the MTSF, if a failure renews the system and all other states earn alike."""
    state = _renewing_state(nodes)
    if state is None:
        return None
    failed, region = state
    simplify = nodes.parts.simplify
    earnings = Earnings(reward, nodes.periods)
    rates = set()
    for mode in nodes.periods.modes:
        for levels in nodes.parts.assumptions.difference([mode.levels], [region] if mode is failed else []):
            rates.add(simplify.as_one(earnings.rate(mode), levels))
            if simplify(earnings.of_moves([x for x in mode.moves if x.clock]), levels) != 0:
                return None
    if len(rates) != 1 or (before_failure := rates.pop()).has(K):
        return None
    down_time = Moment(failed.clock, 1) if failed.clock else 1 / simplify.at_point(total_of(failed.moves), region)
    at_ends = earnings.of_moves(failed.moves) if failed.clock else ZERO
    while_failed = simplify.at_point(sympy.Add(earnings.rate(failed) * down_time, at_ends), region)
    return (before_failure * mtsf() + while_failed) / (mtsf() + down_time)

"""The state diagram for any size: a row for each phase, and a column for each of a few levels, with dots between."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cache

import sympy

from derive.algebra.atoms import Expr
from derive.model.state_expressions import SymbolicOperation, is_condition, negated, variables_in
from derive.printing.labels import TextSpan
from derive.printing.width import width
from derive.report.diagram import MARGIN, Drawing, DrawnArrow, Shape, label_size, legend_and_bounds, state_width
from derive.report.layout.grid import Cell, grid_layout, named
from derive.report.layout.records import LABEL_SIZE, NAME_SIZE, Outline
from derive.report.layout.scoring import LEAST_LABEL_SIZE, scale_to_fit
from derive.report.level_columns import Detail, columns_of
from derive.report.level_graph import LevelGraph, graph_of
from derive.report.styles import Style
from derive.solution import Solution
from derive.solvers.symbolic.any_size.assumptions import Assumptions, is_linear
from derive.solvers.symbolic.any_size.chain import Chain
from derive.solvers.symbolic.any_size.inequalities import Region
from derive.solvers.symbolic.any_size.queries import Solved
from derive.solvers.symbolic.any_size.sheet import AnySize

# The choices of levels, the best first. A figure takes both columns of a page before it falls to the next group.
_DETAILS = (
    (Detail(3, True, True), Detail(1, True, True)),
    (Detail(1, False, True), Detail(0, True, True)),
    (Detail(0, False, True), Detail(0, False, False)),
)
# Just above the scale at which labels have their least size, since scales are rounded down.
_LEAST_SCALE = LEAST_LABEL_SIZE / LABEL_SIZE + 0.001
_STATE_HEIGHT = 22
# The box at which arrows into a gap end, and the places of the dots in it.
_GAP = Outline("failed", (18, 14))
_DOT_OFFSETS = (-4, 0, 4)


def level_drawing(solution: Solution, derivation: AnySize, solved: Solved, style: Style) -> Drawing | None:
    """Lay out the diagram of a chain for a journal's page. Return None if no figure would be legible.

    The figure is for sizes at which its columns are in the order shown.
    """
    chain = solved.chain
    given = derivation.parts.assumptions.region
    statuses = _statuses(derivation, chain)
    conditions = [chain.in_phase(x, phase) for x in statuses.values() for phase in range(len(chain.phases))]
    if not all(map(is_linear, conditions)):
        return None
    in_rates = [x for move in chain.moves for x in move.weight.atoms(SymbolicOperation) if is_condition(x)]
    in_rates = sorted(filter(is_linear, in_rates), key=sympy.default_sort_key)

    @cache
    def graph(zones: tuple[Region, ...], detail: Detail) -> LevelGraph | None:
        columns = columns_of(chain, given, zones, detail)
        return graph_of(chain, columns, statuses, solution.model.clocks) if columns else None

    # A threshold at which only a rate changes can do without columns, since the label then states the condition.
    choices = dict.fromkeys([_zones([*conditions, *in_rates], given), _zones(conditions, given)])
    for zones, detail, allowed_width in _attempts(list(choices), style):
        shown = graph(zones, detail)
        if shown and (drawing := _drawing(solution, derivation, shown, style, allowed_width)):
            return drawing
    return None


def _statuses(derivation: AnySize, chain: Chain) -> Mapping[str, Expr]:
    """Return the condition for each status but up. The chain of an independent group shows that group's status."""
    for group in derivation.system.independent_groups:
        if chain.variable in variables_in(group.works):
            return {"failed": negated(derivation.system(group.works))}
    return {"failed": chain.commands.failed, "down": chain.commands.down}


def _zones(conditions: Sequence[Expr], given: Region) -> tuple[Region, ...]:
    return tuple(region for condition in conditions for region in Assumptions(given).where(condition))


def _attempts(
    choices: Sequence[tuple[Region, ...]], style: Style
) -> Iterator[tuple[tuple[Region, ...], Detail, float]]:
    """Yield the zones to show, the detail and the width on the page, the best first."""
    for zones in choices:
        for details in _DETAILS:
            for allowed_width in dict.fromkeys([style.column, style.page]):
                yield from ((zones, detail, allowed_width) for detail in details)


def _titles(solution: Solution, derivation: AnySize, graph: LevelGraph) -> dict[Cell, TextSpan]:
    """Return the name of each state: its level, and its phase if there are several."""
    has_phases = any(cell.row for cell in graph.states)
    titles = {}
    for cell, state in graph.states.items():
        level = derivation.letters(state.level)
        phase = f", {cell.row}" if has_phases else ""
        titles[cell] = TextSpan(solution.plain(level) + phase, solution.latex.inline(level) + phase)
    return titles


def _drawing(
    solution: Solution, derivation: AnySize, graph: LevelGraph, style: Style, allowed_width: float
) -> Drawing | None:
    """Lay out a graph within a width, if it is legible there."""
    titles = _titles(solution, derivation, graph)
    outlines = dict.fromkeys(graph.gaps, _GAP)
    for cell, state in graph.states.items():
        across = state_width(state.status, NAME_SIZE * width(titles[cell].latex))
        outlines[cell] = Outline(state.status, (max(across, _STATE_HEIGHT), _STATE_HEIGHT))
    labels = {pair: derivation.letters(label) for pair, label in graph.labels.items()}
    latex = {pair: solution.latex.inline(label) for pair, label in labels.items()}
    sizes = {pair: label_size(text) for pair, text in latex.items()}
    room = allowed_width - 2 * MARGIN, style.height
    layout = grid_layout(outlines, sizes, graph.jumps, (room[0] / _LEAST_SCALE, room[1] / _LEAST_SCALE))
    if layout is None:
        return None

    states = [
        Shape(
            titles[cell].text,
            state.status,
            layout.centres[cell.name],
            *outlines[cell].size,
            latex=titles[cell].latex,
            initial=state.is_initial,
            title=[titles[cell]],
        )
        for cell, state in graph.states.items()
    ]
    arrows = []
    for pair, label in labels.items():
        route = layout.routes[named(pair)]
        text = solution.plain(label)
        arrows.append(DrawnArrow(route.points, route.tip, latex[pair], text, route.label_at, is_shared=False))
    gaps = (layout.centres[cell.name] for cell in graph.gaps)
    scale = scale_to_fit(layout.extent, room)
    legend, bounds = legend_and_bounds(states, False, layout.extent, allowed_width / scale)
    return Drawing(
        states,
        [],
        arrows,
        legend,
        bounds,
        is_numbered=True,
        scale=scale,
        is_wide=allowed_width > style.column,
        # No state can be placed by hand.
        cells={},
        pitch=(0, 0),
        has_overlaps=False,
        dots=[(round(x + offset, 1), y) for x, y in gaps for offset in _DOT_OFFSETS],
    )

"""Runs and prints the commands that vary parameters: `sweep`, `cutoff`, `compare` and `optimize`."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import derive
from derive.api.evaluation import SHORT, TABULATED, decimal_text
from derive.api.formula_text import break_even_equations, ranking_data
from derive.cli.terminal import line_width, print_json, print_table, print_written, progress_bar, say

if TYPE_CHECKING:
    from derive.api.commands import Cutoffs, DesignComparison, Optimum, Ranking, Sweep

# The digits that a search gives of the best value of a measure, and of the parameters at which it is reached.
_DIGITS_OF_AN_OPTIMUM = 9
_DIGITS_OF_A_BEST_PARAMETER = 8


def sweep(
    model: derive.Model,
    vary: Mapping[str, str],
    measures: Sequence[str] | None,
    output: Path | None,
    accumulate: bool,
    json: bool,
) -> None:
    """Print a table of measures over a grid, or write it to a file."""
    names = [name for text in measures or () for name in text.split(",")]
    with progress_bar("Sweeping") as progress:
        result = derive.sweep(model, vary, names, accumulate=accumulate, output=output, progress=progress)
    if json or output is None:
        _print_sweep(result, json)
    if output is not None:
        print_written(output, aside=json)


def _print_sweep(result: Sweep, json: bool) -> None:
    if json:
        print_json([dict(zip(result.columns, row, strict=True)) for row in result.rows()])
    else:
        rows = [[x if isinstance(x, str) else decimal_text(x, TABULATED) for x in row] for row in result.rows()]
        print_table([result.columns, *rows])


def cutoff(
    model: derive.Model, measure: str, parameter: str, equals: str, between: tuple[str, str] | None, json: bool
) -> None:
    """Print the values of a parameter at which a measure crosses a level."""
    with progress_bar("Searching"):
        result = derive.cutoff(model, measure, parameter, equals=equals, between=between)
    level = f"{result.level:.15g}"
    span = f"{result.parameter} from {result.searched[0]:.6g} to {result.searched[1]:.6g}"
    if not result.crossings:
        say(f"No crossing: {result.measure} is {result.side} {level} for {span}.", aside=json)
    elif len(result.crossings) > 1:
        say(f"More than one crossing: there are {len(result.crossings)} for {span}.", aside=json)
    if json:
        _print_crossings_as_json(result)
        return
    for crossing in result.crossings:
        print(f"{result.parameter} = {decimal_text(crossing.value)}")
        side = "above" if crossing.rising else "below"
        say(f"{result.measure} is higher than {level} just {side} this value.", indent="  ")


def _print_crossings_as_json(cutoffs: Cutoffs) -> None:
    print_json({cutoffs.parameter: [crossing.value for crossing in cutoffs.crossings]})


def compare(
    models: Sequence[derive.Model],
    measure: str,
    vary: Mapping[str, str],
    parameter: str | None,
    between: tuple[str, str] | None,
    accumulate: bool,
    output: Path | None,
    style: str,
    json: bool,
) -> None:
    """Print a measure of several designs side by side, and where they break even."""
    with progress_bar("Comparing") as progress:
        comparison = derive.compare(
            models,
            measure,
            vary,
            parameter=parameter,
            between=between,
            accumulate=accumulate,
            output=output,
            style=style,
            progress=progress,
        )
    if json and comparison.break_even:
        _print_crossings_as_json(comparison.break_even)
    elif json and comparison.ranking:
        print_json(ranking_data(comparison.ranking))
    elif comparison.sweep and (json or output is None):
        _print_sweep(comparison.sweep, json)
    elif json:
        print_json(dict(comparison.values))
    elif comparison.values:
        rows = [(design, decimal_text(value)) for design, value in comparison.values.items()]
        print_table([("model", comparison.measure), *rows])
    if ranking := comparison.ranking:
        if not json and (comparison.values or comparison.sweep):
            print()
        if len(comparison.designs) == 2:
            _print_break_even_points(ranking, names_pairs=False, aside=json)
            _print_leaders(comparison, ranking.parameter, aside=json)
        elif not json:
            _print_break_even_points(ranking, names_pairs=True, aside=False)
            print()
            _print_orders(comparison, ranking)
    if output is not None:
        print_written(output, aside=json)


def _print_break_even_points(ranking: Ranking, names_pairs: bool, aside: bool) -> None:
    """Print each break-even point, with its closed forms if it has any."""
    stream = sys.stderr if aside else sys.stdout
    parameter = ranking.parameter
    if not ranking.points:
        say("No break-even point.", aside)
    elif len(ranking.points) > 1:
        say(f"There are {len(ranking.points)} break-even points.", aside)
    for point in ranking.points:
        if names_pairs:
            say(f"{' and '.join(point.designs)} break even at", aside)
        print(f"{parameter} = {decimal_text(point.value)}", file=stream)
        for equation in break_even_equations(point, " " * len(parameter), line_width()):
            print(equation, file=stream)


def _print_orders(comparison: DesignComparison, ranking: Ranking) -> None:
    """Print a table with the order of the designs in each range of the parameter."""
    first = "best" if comparison.merit == "better" else f"highest {comparison.measure}"
    rows = [(f"{ranking.parameter} from", "to", f"{first} first")]
    for low, high, order in ranking.ranges:
        designs = ", ".join(" = ".join(tied) for tied in order)
        rows.append((decimal_text(low, SHORT), decimal_text(high, SHORT), designs))
    print_table(rows)


def _print_leaders(comparison: DesignComparison, parameter: str, aside: bool) -> None:
    """Print which design leads in each range of the parameter."""
    merit = "is better" if comparison.merit == "better" else f"has the higher {comparison.measure}"
    for low, high, leader in comparison.leads:
        start = decimal_text(low, SHORT)
        end = decimal_text(high, SHORT)
        span = f"At {parameter} = {start}" if start == end else f"For {parameter} from {start} to {end}"
        outcome = f"{leader} {merit}" if leader else "they are equal"
        say(f"{span}, {outcome}.", aside)


def optimize(
    model: derive.Model,
    over: Mapping[str, str],
    maximize: str | None,
    minimize: str | None,
    where: Sequence[str],
    json: bool,
) -> None:
    """Print the best parameter values, the measure there, and remarks on the optimum."""
    with progress_bar("Optimising"):
        best = derive.optimize(model, over, maximize=maximize, minimize=minimize, where=where)
    values = dict(best.parameters)
    # The objective may itself be one of the parameters.
    values.setdefault(best.measure, best.value)
    if json:
        print_json(values)
    else:
        for name, value in values.items():
            digits = _DIGITS_OF_AN_OPTIMUM if name == best.measure else _DIGITS_OF_A_BEST_PARAMETER
            print(f"{name} = {decimal_text(value, digits)}")
    _print_remarks(best, aside=json)


def _print_remarks(best: Optimum, aside: bool) -> None:
    """Print which constraints bind, and whether the optimum is at a boundary, at a kink, or not unique."""
    for constraint, binds in best.binds.items():
        say(f"The constraint {constraint} {'binds' if binds else 'does not bind'}.", aside)
    for requirement in best.edges:
        say(f"The optimum is at the edge of where the model is valid: {requirement}.", aside)
    for name in best.on_boundary:
        say(f"The optimum is on the boundary of the range of {name}; a wider range may do better.", aside)
    for name in best.flat:
        say(f"{best.measure} does not depend on {name} here: any value in its range is as good.", aside)
    for name, (left, right) in best.kinks.items():
        derivatives = f"its slope is {left:.8g} to the left and {right:.8g} to the right"
        say(f"The optimum is at a kink or jump of {best.measure} in {name}: {derivatives}.", aside)
    for point in best.ties:
        place = ", ".join(f"{name} = {value:.8g}" for name, value in point.items())
        say(f"There is more than one optimum: {place} is as good.", aside)

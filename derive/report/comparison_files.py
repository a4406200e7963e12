"""Writes a comparison of designs as a file: a CSV table, a plot, or a LaTeX section for a paper."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import sympy

from derive.advice import Remedy
from derive.errors import DeriveError
from derive.printing.accuracy import TABULATED
from derive.printing.escape import escape
from derive.printing.labels import TextSpan, as_mathematics, as_running_text
from derive.printing.latex import number
from derive.report.captions import totals_sentence, varied_phrase
from derive.report.law_names import law_name
from derive.report.non_latin import with_code_points
from derive.report.plots import MOST_CURVES, Curve, Plot, plot_axis, plots_of, why_no_plot
from derive.report.sections.displays import Display, Displays, safe_key
from derive.report.sections.notation_and_states import measure_titles
from derive.report.sections.phrases import measure_description
from derive.report.styles import Style
from derive.report.tables import LabelledSweep, axis_symbol, csv_of_rows, csv_text, heading, latex_tables
from derive.studies.break_even import joint_symbols
from derive.studies.comparison import DesignComparison, Designs
from derive.studies.ranking import Ranking
from derive.studies.sweep import Sweep
from derive.templating import Templates

# About how many rows a table has around a break-even point.
_TABLE_ROWS = 10
# About how many points a curve has around a break-even point.
_PLOT_POINTS = 40

# What a table or a plot calls each design, by its name.
_Labels: TypeAlias = Mapping[str, Sequence[TextSpan]]


def comparison_file(
    designs: Designs, comparison: DesignComparison, has_range: bool, suffix: str, style: Style
) -> str | bytes:
    """Return the content of a comparison's file, in the format that `suffix` names.

    If the comparison has no grid, a table and a plot go around the break-even points, but the CSV table of three or
    more designs has their ranks. `has_range` tells whether the user gave the range in which those points were sought.
    """

    def sweep_with(point_count: int) -> Sweep | None:
        if comparison.sweep or not comparison.ranking:
            return comparison.sweep
        return designs.sweep_around(comparison.measure, comparison.ranking, has_range, point_count)

    if suffix == "csv":
        if comparison.ranking and len(comparison.designs) > 2 and not comparison.sweep:
            return _ranks_as_csv(comparison.designs, comparison.ranking)
        return csv_text(sweep_with(_TABLE_ROWS) or Sweep({}, comparison.values))
    if suffix == "tex":
        return _latex_section(designs, comparison, sweep_with(_TABLE_ROWS), sweep_with(_PLOT_POINTS), has_range, style)
    sweep = sweep_with(_PLOT_POINTS)
    if not sweep:
        raise DeriveError("a plot needs a parameter along its axis", Remedy.GIVE_AXIS)
    from derive.report.rendering import plot_picture

    legends = {design: _with_text_hyphens(name.legend) for design, name in designs.names.items()}
    return plot_picture([_joint_plot(designs, comparison, sweep, legends)], suffix)


def _with_text_hyphens(label: Sequence[TextSpan]) -> list[TextSpan]:
    """Return a label with each hyphen as a span of its own, since Matplotlib would set it as a minus sign."""
    spans = []
    for span in label:
        pieces = re.split("( ?- ?)", span.text)
        spans += [TextSpan(x, rf"\text{{{x}}}" if "-" in x else span.latex) for x in pieces if x]
    return spans


def _ranks_as_csv(designs: Sequence[str], ranking: Ranking) -> str:
    """Return a CSV table with a row for each range, and a column for the rank of each design."""
    header = [f"{ranking.parameter}_from", f"{ranking.parameter}_to", *designs]
    rows = [[ranked.low, ranked.high, *(ranked.ranks[design] for design in designs)] for ranked in ranking.ranges]
    return csv_of_rows([header, *rows])


def _with_headings(designs: Designs, sweep: Sweep, labels: _Labels) -> LabelledSweep:
    """Add the symbol of each column to a sweep that has one column of results for each design."""
    solutions = list(designs.solutions.values())
    _, symbols = joint_symbols(solutions, {})
    headings = {name: as_mathematics(labels[name]) for name in sweep.values}
    law_names: dict[str, str] = {}
    for name, values in sweep.grid.items():
        if name in designs.clocks:
            owner = next(solution for solution in solutions if name in solution.model.declared.clocks)
            headings[name] = axis_symbol(owner, name)
            law_names |= {text: law_name(owner, text) for text in values}
        else:
            headings[name] = name if name == "t" else symbols.name(name)
    return LabelledSweep(sweep, headings, law_names)


def _joint_plot(designs: Designs, comparison: DesignComparison, sweep: Sweep, labels: _Labels) -> Plot:
    """Put the curves of all designs on one pair of axes, with a mark at each break-even point."""
    labelled = _with_headings(designs, sweep, labels)
    plots = plots_of(labelled)
    curves = []
    for design, plot in zip(sweep.values, plots, strict=True):
        for curve in plot.curves:
            label = r",\;".join(filter(None, (labelled.headings[design], curve.label)))
            text = ", ".join(filter(None, ("".join(span.text for span in labels[design]), curve.text)))
            curves.append(Curve(label, curve.points, text))
    if len(curves) > MOST_CURVES:
        raise DeriveError(f"a plot has at most {MOST_CURVES} curves; compare fewer models, or fewer values")

    parameter = plot_axis(sweep.grid)
    xs = sweep.grid[parameter]
    ranking = comparison.ranking
    marks = []
    if ranking and [ranking.parameter] == list(sweep.grid):
        # Pairs that break even at one value share a mark.
        marks = list({number(x): x for x, *_ in ranking.points if min(xs) <= x <= max(xs)}.values())
    is_positive = all(y > 0 for curve in curves for _, y in curve.points)
    return replace(
        plots[0],
        y_label=heading(next(iter(designs.solutions.values())), comparison.measure, sweep),
        names=(parameter, comparison.measure),
        curves=curves,
        y_is_logarithmic=is_positive and any(plot.y_is_logarithmic for plot in plots),
        marks=marks,
    )


def _fits_one_plot(sweep: Sweep, design_count: int) -> bool:
    """Tell whether the curves of all designs can be shown on one pair of axes."""
    if why_no_plot(sweep.grid):
        return False
    xs = sweep.grid[plot_axis(sweep.grid)]
    curves_per_design = len(sweep.rows()) // len(xs)
    return curves_per_design * design_count <= MOST_CURVES


def _break_even_displays(ranking: Ranking, key: str, style: Style) -> list[Display | None]:
    """Return the displayed formula of each break-even point, or None for a point that has no formula."""
    shown: list[Display | None] = []
    for position, (_, _, formula) in enumerate(ranking.points, 1):
        if formula is None:
            shown.append(None)
            continue
        displays = Displays(formula.latex, f"{key}.{position}", style.line)
        shown.append(displays.lines(displays.equation("even", sympy.Symbol(ranking.parameter), *formula.expressions)))
    return shown


def _latex_section(
    designs: Designs,
    comparison: DesignComparison,
    table_sweep: Sweep | None,
    plot_sweep: Sweep | None,
    has_range: bool,
    style: Style,
) -> str:
    """Return a section for a paper, with the comparison's break-even points, its ranks, its table and its plot."""
    solutions = list(designs.solutions.values())
    _, symbols = joint_symbols(solutions, {})
    ranking = comparison.ranking or Ranking("", points=(), ranges=())
    grid = comparison.sweep.grid if comparison.sweep else {}
    key = safe_key("compare", *designs.solutions, comparison.measure, ranking.parameter, *grid)
    labels = {design: name.label for design, name in designs.names.items()}
    names = {design: as_running_text(label) for design, label in labels.items()}
    titles = {name: title for solution in reversed(solutions) for name, title in measure_titles(solution).items()}
    labelled = _with_headings(designs, table_sweep, labels) if table_sweep else None
    panel = None
    if plot_sweep and _fits_one_plot(plot_sweep, len(names)):
        panel = _joint_plot(designs, comparison, plot_sweep, labels)
    totals = ""
    if table_sweep and table_sweep.accumulated:
        totals = totals_sentence(solutions[0], table_sweep, [comparison.measure])

    def meaning(name: str) -> str:
        if name not in titles:
            return rf"\texttt{{{escape(name)}}}"
        is_noun = any(x.model.is_built_in(name) or measure_description(x, name) for x in solutions)
        return f"the {titles[name]}" if is_noun else f"the measure called {titles[name]}"

    in_formulas = (pair for formula in comparison.formulas for pair in formula.measures)
    # A measure that is printed as its name needs no explanation.
    measures = dict.fromkeys((symbol, meaning(name)) for symbol, name in in_formulas if symbol != rf"\mathrm{{{name}}}")
    points = zip(ranking.points, _break_even_displays(ranking, key, style), strict=True)
    templates = Templates()
    latex = templates.render(
        "designs.tex.j2",
        style=style,
        has_range=has_range,
        has_subscripts=any(formula.measures for formula in comparison.formulas),
        measures=list(measures),
        word=False,
        key=key,
        measure=titles.get(comparison.measure) or solutions[0].latex.symbols.words(comparison.measure),
        symbol=heading(solutions[0], comparison.measure, table_sweep or Sweep({}, {})),
        designs=[(names[design], name.meaning) for design, name in designs.names.items()],
        values=[(names[design], number(value, TABULATED)) for design, value in comparison.values.items()],
        leader=names.get(comparison.leader or ""),
        merit=comparison.merit,
        varied=varied_phrase(labelled.sweep.grid, labelled.headings) if labelled else "",
        totals=totals,
        tables=latex_tables(labelled, style) if labelled else [],
        panel=panel,
        parameter=ranking.parameter and symbols.name(ranking.parameter),
        crossings=[(number(x.value), [names[design] for design in x.designs], display) for x, display in points],
        leads=[(number(low), number(high), names.get(leader or "")) for low, high, leader in comparison.leads],
        ranks=[(number(x.low), number(x.high), [x.ranks[design] for design in names]) for x in ranking.ranges],
    )
    return with_code_points(latex, templates)

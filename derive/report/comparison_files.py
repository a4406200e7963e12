"""Writes a comparison of designs as a file: a CSV table, a plot, or a LaTeX section for a paper."""

from __future__ import annotations

from dataclasses import replace

import sympy

from derive.advice import Remedy
from derive.errors import DeriveError
from derive.printing.accuracy import TABULATED
from derive.printing.escape import escape
from derive.printing.labels import as_running_text, label_spans
from derive.printing.latex import number
from derive.report.law_names import law_name
from derive.report.non_latin import with_code_points
from derive.report.plots import MOST_CURVES, Curve, Plot, plot_axis, plots_of, why_no_plot
from derive.report.sections.displays import Display, Displays, safe_key
from derive.report.sections.notation_and_states import measure_titles
from derive.report.styles import Style
from derive.report.tables import LabelledSweep, axis_symbol, csv_text, heading, latex_tables
from derive.studies.break_even import design_label, joint_symbols
from derive.studies.comparison import DesignComparison, Designs
from derive.studies.sweep import Sweep
from derive.templating import Templates

# About how many rows a table has around a break-even point.
_TABLE_ROWS = 10
# About how many points a curve has around a break-even point.
_PLOT_POINTS = 40


def comparison_file(
    designs: Designs, comparison: DesignComparison, has_range: bool, suffix: str, style: Style
) -> str | bytes:
    """Return the content of a comparison's file, in the format that `suffix` names.

    If the comparison has no grid, a table and a plot go around the break-even point. `has_range` tells whether the user
    gave the range in which that point was sought.
    """

    def sweep_with(point_count: int) -> Sweep | None:
        if comparison.sweep or not comparison.break_even:
            return comparison.sweep
        return designs.sweep_around(comparison.measure, comparison.break_even, has_range, point_count)

    if suffix == "csv":
        return csv_text(sweep_with(_TABLE_ROWS) or Sweep({}, comparison.values))
    if suffix == "tex":
        return _latex_section(designs, comparison, sweep_with(_TABLE_ROWS), sweep_with(_PLOT_POINTS), has_range, style)
    sweep = sweep_with(_PLOT_POINTS)
    if not sweep:
        raise DeriveError("a plot needs a parameter along its axis", Remedy.GIVE_AXIS)
    from derive.report.rendering import plot_picture

    return plot_picture([_joint_plot(designs, comparison, sweep)], suffix)


def _with_headings(designs: Designs, sweep: Sweep) -> LabelledSweep:
    """Add the symbol of each column to a sweep that has one column of results for each design."""
    solutions = list(designs.solutions.values())
    _, symbols = joint_symbols(solutions, {})
    headings = {name: design_label(name) for name in sweep.values}
    law_names: dict[str, str] = {}
    for name, values in sweep.grid.items():
        if name in designs.clocks:
            owner = next(solution for solution in solutions if name in solution.model.declared.clocks)
            headings[name] = axis_symbol(owner, name)
            law_names |= {text: law_name(owner, text) for text in values}
        else:
            headings[name] = name if name == "t" else symbols.name(name)
    return LabelledSweep(sweep, headings, law_names)


def _joint_plot(designs: Designs, comparison: DesignComparison, sweep: Sweep) -> Plot:
    """Put the curves of all designs on one pair of axes, with a mark at each break-even point."""
    labelled = _with_headings(designs, sweep)
    plots = plots_of(labelled)
    curves = []
    for design, plot in zip(sweep.values, plots, strict=True):
        for curve in plot.curves:
            label = r",\;".join(filter(None, (labelled.headings[design], curve.label)))
            text = ", ".join(filter(None, (design, curve.text)))
            curves.append(Curve(label, curve.points, text))
    if len(curves) > MOST_CURVES:
        raise DeriveError(f"a plot has at most {MOST_CURVES} curves; compare fewer models, or fewer values")

    parameter = plot_axis(sweep.grid)
    xs = sweep.grid[parameter]
    break_even = comparison.break_even
    marks = []
    if break_even and [break_even.parameter] == list(sweep.grid):
        marks = [crossing.value for crossing in break_even.crossings if min(xs) <= crossing.value <= max(xs)]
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


def _break_even_displays(comparison: DesignComparison, parameter: str, key: str, style: Style) -> dict[float, Display]:
    """Return the displayed formula of each break-even point that has one, by the point's value."""
    by_value: dict[float, Display] = {}
    for formula in comparison.formulas:
        displays = Displays(formula.latex, f"{key}.{len(by_value) + 1}", style.line)
        equation = displays.equation("even", sympy.Symbol(parameter), *formula.expressions)
        by_value[formula.value] = displays.lines(equation)
    return by_value


def _latex_section(
    designs: Designs,
    comparison: DesignComparison,
    table_sweep: Sweep | None,
    plot_sweep: Sweep | None,
    has_range: bool,
    style: Style,
) -> str:
    """Return a section for a paper, with the comparison's break-even points, its table and its plot."""
    solutions = list(designs.solutions.values())
    _, symbols = joint_symbols(solutions, {})
    break_even = comparison.break_even
    parameter = break_even.parameter if break_even else ""
    crossings = break_even.crossings if break_even else []
    grid = comparison.sweep.grid if comparison.sweep else {}
    key = safe_key("compare", *designs.solutions, comparison.measure, parameter, *grid)
    names = {name: as_running_text(label_spans(name)) for name in designs.solutions}
    titles = {name: title for solution in reversed(solutions) for name, title in measure_titles(solution).items()}
    formulas = _break_even_displays(comparison, parameter, key, style)
    labelled = _with_headings(designs, table_sweep) if table_sweep else None
    panel = None
    if plot_sweep and _fits_one_plot(plot_sweep, len(names)):
        panel = _joint_plot(designs, comparison, plot_sweep)

    def meaning(name: str) -> str:
        return f"the measure ``{titles[name]}''" if name in titles else rf"\texttt{{{escape(name)}}}"

    measures = dict.fromkeys((symbol, meaning(name)) for x in comparison.formulas for symbol, name in x.measures)
    templates = Templates()
    latex = templates.render(
        "designs.tex.j2",
        style=style,
        has_range=has_range,
        measures=list(measures),
        word=False,
        key=key,
        measure=titles.get(comparison.measure) or solutions[0].latex.symbols.words(comparison.measure),
        symbol=heading(solutions[0], comparison.measure, table_sweep or Sweep({}, {})),
        designs=[(names[name], escape(x.model.title).rstrip(".")) for name, x in designs.solutions.items()],
        values=[(names[name], number(value, TABULATED)) for name, value in comparison.values.items()],
        leader=names.get(comparison.leader or ""),
        merit=comparison.merit,
        varied=[labelled.headings[name] for name in labelled.sweep.grid] if labelled else [],
        tables=latex_tables(labelled, style) if labelled else [],
        panel=panel,
        parameter=parameter and symbols.name(parameter),
        crossings=[(number(x.value), formulas.get(x.value)) for x in crossings],
        leads=[(number(low), number(high), names.get(leader or "")) for low, high, leader in comparison.leads],
    )
    return with_code_points(latex, templates)

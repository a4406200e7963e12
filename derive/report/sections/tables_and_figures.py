"""The tables and figures that a model asks for, in the section on numerical results."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from derive.driver import as_written
from derive.errors import DeriveError, MissingValueError, ModelError, ModelWarning, Problem, listed_in_words
from derive.model.report_request import Study
from derive.printing.escape import escape
from derive.printing.labels import capitalised
from derive.readers.expressions.parser import parse_number
from derive.readers.grids import clocks_in
from derive.report.captions import totals_sentence, varied_phrase
from derive.report.law_names import law_name
from derive.report.plots import Plot, plots_of, why_no_plot
from derive.report.sections.displays import safe_key
from derive.report.sections.phrases import settings_text
from derive.report.styles import Style
from derive.report.tables import LabelledSweep, Table, axis_symbol, labelled_sweep, latex_tables, plain_setting
from derive.solution import Solution

if TYPE_CHECKING:
    from derive.studies.sweep import Sweep
    from derive.studies.sweep_with_gaps import Gap

# More rows of panels would not fit on a page.
_ROWS_OF_PANELS = 3
# A caption names at most this many points that have no value. If there are more, it gives only their number.
_MOST_GAPS_NAMED = 4


@dataclass(frozen=True)
class TableOrFigure:
    """A table or a figure that the model asks for."""

    caption: str
    label: str
    tables: Sequence[Table]
    plots: Sequence[Plot]
    labelled: LabelledSweep

    def in_style(self, style: Style) -> TableOrFigure:
        """Return a copy whose tables are split to fit another style's page."""
        return replace(self, tables=latex_tables(self.labelled, style))


def tables_or_figures(
    solution: Solution, studies: Sequence[Study], style: Style, titles: Mapping[str, str]
) -> tuple[list[TableOrFigure], list[str]]:
    """Return the tables or figures, and a sentence on each that is left out because none of its points is valid.

    `titles` are the `measure_titles`.
    """
    shown = []
    omitted = []
    for study in studies:
        try:
            result, gaps = _swept(solution, study)
        except MissingValueError:
            continue
        except DeriveError as error:
            raise ModelError([solution.model.source.problem(study.key, error.cause).advising(*error.advice)]) from None
        kind, position = study.key
        caption = _title(solution, study, titles)
        if gaps:
            _warn_of_gaps(solution, study, gaps)
        if result is None:
            omitted.append(f"The {str(kind)[:-1]} ``{caption}'' is left out, since {_gap_cause(gaps)} at its values.")
            continue
        caption += f", with {settings_text(solution, study.settings)}." if study.settings else "."
        caption = " ".join(filter(None, (caption, *_remarks(solution, study, result))))
        if gaps:
            caption += f" There is no value {_gap_places(solution, result, gaps)}, where {_gap_cause(gaps)}."
        label = safe_key(solution.model.name, str(kind), str(int(position) + 1))
        labelled = labelled_sweep(solution, result)
        if kind == "tables":
            shown.append(TableOrFigure(caption, label, latex_tables(labelled, style), [], labelled))
        else:
            shown += _figures(caption, label, labelled, style)
    return shown, omitted


def _title(solution: Solution, study: Study, titles: Mapping[str, str]) -> str:
    """Return the user's title for a study, or else one that names its measures and what is varied."""
    symbols = solution.latex.symbols
    varied = varied_phrase(study.vary, {name: axis_symbol(solution, name) for name in study.vary})
    measures = listed_in_words(titles.get(name) or symbols.words(name) for name in study.measures)
    return escape(study.title).rstrip(".") or capitalised(f"{measures} {varied}")


def _remarks(solution: Solution, study: Study, result: Sweep) -> Iterator[str]:
    """Yield the sentences that a caption needs whatever its title is: on totals, and on whose laws are varied."""
    if study.accumulated:
        yield totals_sentence(solution, result, study.measures)
    for clock in clocks_in(study.vary):
        symbol = axis_symbol(solution, clock)
        if about := escape(solution.model.declared.clocks[clock].about).rstrip("."):
            yield f"Here ${symbol}$ is the law of the {about}."
        elif study.title and len(solution.model.declared.clocks) > 1:
            yield f"The law ${symbol}$ is varied."


def _figures(caption: str, label: str, labelled: LabelledSweep, style: Style) -> list[TableOrFigure]:
    """Return the plots of a sweep, in as many figures as they need."""
    plots = plots_of(labelled)
    per_figure = _ROWS_OF_PANELS * (1 if style.has_two_columns else 2)
    figures = []
    for number, start in enumerate(range(0, len(plots), per_figure), 1):
        panels = plots[start : start + per_figure]
        if number == 1:
            figures.append(TableOrFigure(caption, label, [], panels, labelled))
        else:
            figures.append(TableOrFigure(f"{caption} Further measures.", f"{label}:{number}", [], panels, labelled))
    return figures


def _swept(solution: Solution, study: Study) -> tuple[Sweep | None, list[Gap]]:
    """Return a study's values, and its gaps: the points that have no value.

    A study that has no valid point even at the file's own values is a mistake in the file, and raises an error.
    """
    from derive.studies.sweep_with_gaps import sweep_with_gaps

    def swept(model: Solution) -> tuple[Sweep | None, list[Gap]]:
        return sweep_with_gaps(model, study.vary, study.measures, study.settings, study.accumulated)

    result, gaps = swept(solution)
    written = None if result else as_written(solution)
    if written is solution or (written and not swept(written)[0]):
        raise gaps[0].error
    if result and study.key[0] == "figures" and (cause := why_no_plot(result.grid)):
        raise DeriveError(cause)
    return result, gaps


def _gap_cause(gaps: Sequence[Gap]) -> str:
    is_invalid = all(isinstance(gap.error, ModelError) for gap in gaps)
    return "the model is not valid" if is_invalid else "the model cannot be solved"


def _gap_places(solution: Solution, result: Sweep, gaps: Sequence[Gap]) -> str:
    """Say where a sweep has gaps. A value whose whole row is left out is named alone."""
    texts = []
    for gap in gaps:
        alone = [{name: x} for name, x in gap.point.items() if x not in result.grid[name]]
        point = alone[0] if alone else gap.point
        texts.append(", ".join(_value_text(solution, name, x) for name, x in point.items()))
    texts = list(dict.fromkeys(texts))
    return f"for {' or for '.join(texts)}" if len(texts) <= _MOST_GAPS_NAMED else f"at {len(gaps):,} of the points"


def _value_text(solution: Solution, name: str, value: Any) -> str:
    """Return one value of an axis as an inline equation."""
    if isinstance(value, str):
        return f"${axis_symbol(solution, name)} = {law_name(solution, value)}$"
    return settings_text(solution, {name: parse_number(value)})


def _warn_of_gaps(solution: Solution, study: Study, gaps: Sequence[Gap]) -> None:
    point, error = gaps[0]
    first = error.problems[0] if isinstance(error, ModelError) else Problem(error.cause, advice=error.advice)
    values = [f"{name} = {x}" for name, x in first.at_sizes] or [plain_setting(name, x) for name, x in point.items()]
    count = "one point is left out" if len(gaps) == 1 else f"{len(gaps):,} points are left out; the first"
    cause = f"{count}, with {', '.join(values) or 'its settings'}: {first.cause}"
    warnings.warn(ModelWarning(solution.model.source.problem(study.key, cause).advising(*first.advice)), stacklevel=2)

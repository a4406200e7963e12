"""Gathers the content of all sections once, and renders it as the report, `formulas.tex` and `diagram.tex`."""

from __future__ import annotations

import warnings
from typing import Any

from derive import limits
from derive.algebra.atoms import MatrixEntry, Moment, s
from derive.codegen.names import digest
from derive.errors import DeriveWarning
from derive.graph.layers import Layered
from derive.kernel.periods import Kernel
from derive.printing.accuracy import SHORT, TABULATED, digits_within, rounded_up
from derive.printing.escape import escape
from derive.printing.latex import number
from derive.printing.layout import Layout, one_display
from derive.report.diagram import drawing_of
from derive.report.non_latin import with_code_points, with_fonts
from derive.report.sections.ages import age_section
from derive.report.sections.approximations import approximations
from derive.report.sections.assumptions import assumptions_of, generated_states
from derive.report.sections.brief import brief_content, is_brief
from derive.report.sections.correlation import correlations
from derive.report.sections.displays import Displays, StoredFormula, model_key, safe_key, shortest_keys
from derive.report.sections.kernel import KernelWriter, pause_transforms
from derive.report.sections.measures import AnalysisWriter, derived_measures
from derive.report.sections.notation_and_states import measure_titles, measures_in_abstract, setting
from derive.report.sections.particular_case import particular_case
from derive.report.sections.phrases import listed, value_text
from derive.report.sections.published import published_entries
from derive.report.sections.tables_and_figures import tables_or_figures
from derive.report.sections.time_functions import time_functions
from derive.report.styles import ARTICLE, Style
from derive.solution import Solution
from derive.templating import Templates

# The kernel of more states would fill too many pages.
_MOST_REGENERATIVE_STATES = 30
# A brief report has no derivation, but the template `results.tex.j2` reads these names.
_NO_DERIVATION = dict.fromkeys(("particular", "approximations", "analyses", "derived", "inverses"), ())


def _can_be_listed(kernel: Kernel) -> bool:
    """Tell whether a report can list a kernel's entries and mean times.

    The mean times have no formula if a matrix depends on s, as that of a cycle under a paused clock does.
    """
    if kernel.size > limits.REPORT_ENTRIES or len(kernel.states) > _MOST_REGENERATIVE_STATES:
        return False
    if not kernel.space.has_pauses:
        return True
    entries = (entry for row in kernel.rows().values() for entry in row.values())
    return not any(x.has(s) for entry in entries for x in entry.atoms(MatrixEntry))


class Report:
    """The content of one model's report, and the LaTeX files that are rendered from it.

    The sections are built in the order of the document, so that each named part is defined before its use.
    """

    def __init__(self, solution: Solution, templates: Templates, style: Style = ARTICLE) -> None:
        self.templates = templates
        self.style = style
        self.is_brief = is_brief(solution)
        self._titles = titles = measure_titles(solution)
        solution, (displays, derivation) = solution.with_limits(
            self._mathematics, lambda pair: pair[0].validity_conditions
        )
        self.solution = solution
        self.displays = displays
        model = solution.model
        symbols = solution.latex.symbols
        results = solution.numbers.at_model_values
        self.values = results.numbers
        errors = results.errors
        digits = {name: digits_within(x, errors.get(name, 0), TABULATED) for name, x in self.values.items()}
        tables, omitted_tables = tables_or_figures(solution, model.report.tables, style, titles)
        figures, omitted_figures = tables_or_figures(solution, model.report.figures, style, titles)
        #: The values that the templates read.
        self.content: dict[str, Any] = {
            "name": model_key(model.name),
            "style": style,
            "title": escape(model.title or model.name),
            "citation": escape(model.citation),
            "semi_markov": model.semi_markov and bool(model.transitions and model.clocks),
            "state_count": len(model.states),
            "is_numbered": symbols.states_are_numbered,
            "letter": symbols.letter,
            "listed": listed,
            "summary": measures_in_abstract(solution),
            "found": generated_states(solution),
            "assumptions": assumptions_of(solution),
            **derivation,
            "values": [(titles[name], symbols.name(name), number(x, digits[name])) for name, x in self.values.items()],
            "errors": {titles[name]: f"${number(rounded_up(x), 1)}$" for name, x in errors.items()},
            "refusals": [(symbols.words(name), escape(refusal.cause)) for name, refusal in results.refusals.items()],
            "lacks_values": bool(results.lacking),
            "tables": tables,
            "figures": figures,
            "omitted_exhibits": [*omitted_tables, *omitted_figures],
            "published": published_entries(solution, displays),
        }
        moments = (moment for equation in displays.shown for value in equation.values for moment in value.atoms(Moment))
        self.content["has_higher_moments"] = any(moment.args[1] > 1 for moment in moments)
        self.drawing = drawing_of(solution, style)

    def _mathematics(self, solution: Solution) -> tuple[Displays, dict[str, object]]:
        """Return the equations and the content of the sections with formulas. `with_limits` may call this again."""
        displays = Displays(solution.latex, solution.model.name, self.style.line)
        if self.is_brief:
            return displays, {**_NO_DERIVATION, "brief": brief_content(solution, displays)}
        return displays, self._derivation(solution, displays)

    def _derivation(self, solution: Solution, displays: Displays) -> dict[str, object]:
        """Return the content of a full report, from the notation to the measures in time."""
        forms = solution.formulas.most_general
        kernel = forms.kernel
        is_listed = all(map(_can_be_listed, forms.kernels))
        # A user's copy of an earlier template would use the sums of rates without defining them.
        names_rate_sums = not self.templates.users_copy_lacks("kernel.tex.j2", "rate_sums")
        kernel_writer = KernelWriter(solution, displays, names_rate_sums) if is_listed else None
        analysis_writer = AnalysisWriter(solution, displays, kernel_writer)
        # A process that is not Markov regenerative has a kernel only for some first passages.
        whole_kernel = None if kernel.why_not_regenerative else kernel_writer
        complement = solution.model.complement_name
        content: dict[str, object] = {
            "brief": None,
            "is_general": solution.formulas.top_level == "general",
            "regenerative_count": len(kernel.states),
            "has_stages": any(kernel.space.stages),
            "setting": setting(solution, displays, self._titles),
            "ages": age_section(solution, displays, is_listed),
            "has_passage_kernel": bool(
                kernel.why_not_regenerative and is_listed and any(x.space.goals for x in forms.kernels)
            ),
            "has_pauses": any(x.space.has_pauses for x in forms.kernels),
            "rate_sums": whole_kernel.rate_sums() if whole_kernel else None,
            "returns": pause_transforms(solution, displays) if whole_kernel else None,
            "kolmogorov": whole_kernel.kolmogorov() if whole_kernel else None,
            "entries": whole_kernel.entries() if whole_kernel else None,
            "correlations": correlations(solution, displays, whole_kernel.forms) if whole_kernel else [],
            "analyses": analysis_writer.analyses(),
            "unavailability": solution.latex.symbols.name(complement) if complement else "",
            "derived": derived_measures(solution, displays),
            "particular": particular_case(solution, displays),
            "approximations": approximations(solution, displays),
        }
        in_time = time_functions(solution, displays)
        return content | {
            "in_time": in_time.closed_forms,
            "in_time_at_values": in_time.at_values,
            "without_inverse": in_time.without_inverse,
            "inverses": in_time.closed_forms.whole,
        }

    @property
    def _main_templates(self) -> Templates:
        """The templates to use. A brief report uses the shipped ones if the user's template has no brief form."""
        if self.is_brief and self.templates.users_copy_lacks("report.tex.j2", "brief"):
            return Templates()
        return self.templates

    def latex(self) -> str:
        """Return the content of `report.tex`."""
        templates = self._main_templates
        if self.style != ARTICLE and templates.users_copy_lacks("preamble.tex.j2", "style.name"):
            warnings.warn(
                "your preamble.tex.j2 sets the class, so the style only narrows the lines", DeriveWarning, stacklevel=2
            )
        latex = templates.render("report.tex.j2", **self.content, drawing=self.drawing, word=False)
        return with_fonts(latex, templates, self.style)

    def latex_for_pandoc(self, table_style: Style) -> str:
        """Return the report as simpler LaTeX, for conversion to Word or HTML. Wide tables are split to fit a style."""
        content = self.content | {"tables": [x.in_style(table_style) for x in self.content["tables"]]}
        return self._main_templates.render("report.tex.j2", **content, drawing=self.drawing, word=True)

    def diagram(self) -> str:
        """Return the content of `diagram.tex`."""
        latex = self.templates.render("diagram.tex.j2", **self.content, drawing=self.drawing)
        return with_code_points(latex, self.templates)

    def formulas(self) -> str:
        """Return the content of `formulas.tex`, from which a manuscript takes formulas and values by name.

        Each formula stands alone there, so it brings the definitions of its own parts.
        """
        solution = self.solution
        model = solution.model
        printer = solution.latex
        errors = solution.numbers.at_model_values.errors
        formulas = dict(self.displays.formulas)
        for name in model.measures:
            key = safe_key(name)
            left = printer.symbols.name(name)
            if name == model.complement_name:
                formulas[key] = StoredFormula(left, Layered((), 1 - solution.measures.written["availability"]))
            elif key not in formulas and f"{key}.kernel" in formulas:
                formulas[key] = formulas[f"{key}.kernel"]
        laid_out = {key: Layout(printer, self.style.line).layered(*stored) for key, stored in formulas.items()}
        values = {name: value_text(solution, value) for name, value in model.values.items()}
        values |= {name: number(x, digits_within(x, errors.get(name, 0), SHORT)) for name, x in self.values.items()}
        keys = shortest_keys([*formulas, *map(safe_key, values)])
        latex = self.templates.render(
            "formulas.tex.j2",
            **self.content,
            drawing=self.drawing,
            digest=digest(model.name),
            formulas=[(keys[key], one_display(*equations)) for key, equations in laid_out.items()],
            numbers=[(keys[safe_key(name)], text) for name, text in values.items()],
        )
        return with_code_points(latex, self.templates)

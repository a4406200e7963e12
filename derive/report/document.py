"""Gathers the content of all sections once, and renders it as the report, `formulas.tex` and `diagram.tex`."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

from derive import driver
from derive.algebra.atoms import Moment
from derive.codegen.names import digest
from derive.errors import DeriveWarning
from derive.model.manuscript import SECTIONS, Manuscript
from derive.printing.accuracy import SHORT, TABULATED, digits_within, rounded_up
from derive.printing.escape import escape
from derive.printing.latex import number
from derive.report import pieces
from derive.report.contents import contents, printable, typeset
from derive.report.derivation import LEFT_OUT, Derivation
from derive.report.diagram import drawing_of
from derive.report.non_latin import with_code_points, with_fonts
from derive.report.sections.assumptions import assumptions_of, generated_states
from derive.report.sections.brief import brief_content, is_brief
from derive.report.sections.displays import Displays, model_key, safe_key, shortest_keys
from derive.report.sections.notation_and_states import measure_titles, measures_in_abstract, title_of
from derive.report.sections.phrases import listed, value_text
from derive.report.sections.published import published_entries
from derive.report.sections.supplementary import why_no_supplementary
from derive.report.sections.tables_and_figures import tables_or_figures
from derive.report.styles import ARTICLE, Style
from derive.solution import Solution
from derive.templating import Templates


class Report:
    """The content of one model's report, and the LaTeX files that are rendered from it."""

    def __init__(self, solution: Solution, templates: Templates, style: Style = ARTICLE) -> None:
        self.templates = templates
        self.style = style
        any_size = None
        if solution.model.report.any:
            # The modules for any size are imported late, since most models have no use for them.
            from derive.studies.any_size import for_report

            any_size = for_report(solution)
        # Sizes that only enter rates and costs have become parameters, and then the report is the usual one.
        solution = any_size.solution if any_size else solution
        self._any_size = any_size if any_size and any_size.derivation else None
        self.is_brief = not self._any_size and is_brief(solution)
        wanted = solution.model.report.manuscript
        self.manuscript = manuscript = printable(wanted, self._main_templates)
        if manuscript.notation != wanted.notation and not self._any_size:
            solution = driver.solve(solution.model.with_manuscript(manuscript))
        self._titles = titles = measure_titles(solution)
        solution, (self._derivation, displays, mathematics) = solution.with_limits(
            self._mathematics, lambda triple: () if self._any_size else triple[1].validity_conditions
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
            "title": escape(title_of(model)),
            "citation": escape(model.citation),
            "semi_markov": model.semi_markov and bool(model.transitions and model.clocks),
            "state_count": len(model.states),
            "is_numbered": symbols.states_are_numbered,
            "letter": symbols.letter,
            "listed": listed,
            "summary": measures_in_abstract(solution),
            "found": generated_states(solution),
            "assumptions": assumptions_of(solution),
            **self._authors_choices(),
            **mathematics,
            "values": [(titles[name], symbols.name(name), number(x, digits[name])) for name, x in self.values.items()],
            "errors": {titles[name]: f"${number(rounded_up(x), 1)}$" for name, x in errors.items()},
            "refusals": [(titles[name], escape(refusal.cause)) for name, refusal in results.refusals.items()],
            "lacks_values": bool(results.lacking),
            "tables": tables,
            "figures": figures,
            "omitted_exhibits": [*omitted_tables, *omitted_figures],
            "published": published_entries(solution, displays),
        }
        moments = (moment for equation in displays.shown for value in equation.values for moment in value.atoms(Moment))
        self.content["has_higher_moments"] = any(moment.args[1] != 1 for moment in moments)
        # A user's copy of an earlier template would leave out the frames, and so lose their arrows' meaning.
        with_frames = not any(templates.users_copy_lacks(f"diagram.{kind}.j2", "frames") for kind in ("tex", "svg"))
        if self._any_size:
            from derive.report.sections.any_size import drawing_of_levels

            self.drawing = drawing_of_levels(self._any_size, style)
        else:
            self.drawing = drawing_of(solution, style, with_frames, in_hazards=self.content["is_supplementary"])
        self._warn_of_unmet_choices()

    def _mathematics(self, solution: Solution) -> tuple[Derivation | None, Displays, dict[str, Any]]:
        """Return the derivation, its equations and its content for the templates. `with_limits` may call this again."""
        is_short = self.manuscript.detail == "short"
        displays = Displays(solution.latex, solution.model.name, self.style.line, is_short)
        if self._any_size:
            from derive.report.sections.any_size import any_size_content

            content = any_size_content(self._any_size, displays, self.manuscript, self._titles)
            return None, displays, {**LEFT_OUT, "is_supplementary": False, "brief": None, **content}
        if self.is_brief:
            return None, displays, {**LEFT_OUT, "is_supplementary": False, "brief": brief_content(solution, displays)}
        # A user's copy of an earlier template would use the sums of rates without defining them.
        names_rate_sums = not self.templates.users_copy_lacks("kernel.tex.j2", "rate_sums")
        derivation = Derivation(solution, self._titles, names_rate_sums)
        return derivation, displays, derivation.content(displays, self.manuscript)

    def _authors_choices(self) -> dict[str, Any]:
        """Return what the templates read of the section `[report]`."""
        manuscript = self.manuscript
        templates = self._main_templates
        symbols = self.solution.latex.symbols
        # An earlier copy of either template states the assumptions with the states.
        has_list = not (
            templates.users_copy_lacks("report.tex.j2", "contents")
            or templates.users_copy_lacks("states.tex.j2", "lists_assumptions")
        )
        return {
            "contents": contents(manuscript, templates, self.is_brief, bool(self._any_size)),
            # The sections that a template is to print. The main template includes it for one at a time.
            "shown": SECTIONS,
            "has_notation": "notation" in manuscript.sections,
            "has_abstract": "abstract" in manuscript.sections,
            "authors_abstract": typeset(manuscript.text.get("abstract", ())),
            "authors_assumptions": typeset(manuscript.assumptions),
            "lists_assumptions": has_list and not self.is_brief,
            "is_short": manuscript.detail == "short",
            "is_stieltjes": manuscript.notation == "stieltjes",
            "reliability": symbols.in_time("reliability"),
            "reliability_transform": symbols.reliability("*") + "(s)",
        }

    def _warn_of_unmet_choices(self) -> None:
        """Warn of a method that the model does not allow, and of letters that are of no use or are ambiguous."""
        causes = self.solution.latex.symbols.faults_of_chosen_letters(self.displays.parts)
        if self.manuscript.method == "supplementary" and not self.content["is_supplementary"]:
            why = "it is too large for formulas" if self.is_brief else why_no_supplementary(self.solution)
            why = "it is for any size" if self._any_size else why
            causes.append(f"the report has no derivation by supplementary variables, since {why}")
        if self._any_size and any(self.templates.users_copy_lacks(f"diagram.{x}.j2", "dots") for x in ("tex", "svg")):
            causes.append("your template of the diagram draws no dots for the levels that are left out")
        for cause in causes:
            warnings.warn(f"{self.solution.model.name}: {cause}", DeriveWarning, stacklevel=3)

    @property
    def _main_templates(self) -> Templates:
        """The templates to use. They are the shipped ones if the user's template lacks the form that is needed."""
        form = "any_size" if self._any_size else "brief" if self.is_brief else ""
        if form and self.templates.users_copy_lacks("report.tex.j2", form):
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
        return with_fonts(self.displays.numbered(latex), templates, self.style)

    def latex_for_pandoc(self, table_style: Style) -> str:
        """Return the report as simpler LaTeX, for conversion to Word or HTML. Wide tables are split to fit a style."""
        content = self.content | {"tables": [x.in_style(table_style) for x in self.content["tables"]]}
        latex = self._main_templates.render("report.tex.j2", **content, drawing=self.drawing, word=True)
        return self.displays.numbered(latex)

    def diagram(self) -> str:
        """Return the content of `diagram.tex`."""
        latex = self.templates.render("diagram.tex.j2", **self.content, drawing=self.drawing)
        return with_code_points(latex, self.templates)

    def _in_full(self) -> tuple[Displays, dict[str, Any]]:
        """Return the equations and the content of the full derivation by regenerative points."""
        full = Manuscript(detail="full")
        if not self._derivation or replace(self.manuscript, assumptions=(), text={}) == full:
            return self.displays, self.content
        displays = Displays(self.solution.latex, self.solution.model.name, self.style.line)
        content = self._derivation.content(displays, full)
        displays.formulas |= {key: x for key, x in self.displays.formulas.items() if key.startswith("published.")}
        return displays, content

    def formulas(self) -> str:
        """Return the content of `formulas.tex`, from which a manuscript takes its pieces by name.

        It has the names of the full derivation, whatever the report leaves out.
        """
        solution = self.solution
        model = solution.model
        errors = solution.numbers.at_model_values.errors
        displays, full = self._in_full()
        formulas = pieces.stored_formulas(solution, displays)
        equations = pieces.equations_by_name(full, self.content["supplementary"])
        values = {name: value_text(solution, value) for name, value in model.values.items()}
        values |= {name: number(x, digits_within(x, errors.get(name, 0), SHORT)) for name, x in self.values.items()}
        keys = shortest_keys([*formulas, *map(safe_key, values), *equations])
        with_parts = {key: stored for key, stored in formulas.items() if stored.formula.definitions}
        latex = self.templates.render(
            "formulas.tex.j2",
            **self.content,
            drawing=self.drawing,
            word=False,
            digest=digest(model.name),
            formulas=[(keys[key], pieces.laid_out(displays, x, with_parts=True)) for key, x in formulas.items()],
            bare_formulas=[
                (keys[key], pieces.laid_out(displays, x, with_parts=False)) for key, x in with_parts.items()
            ],
            parts=pieces.parts_by_case(displays, formulas),
            equations=[(keys[key], rows) for key, rows in equations.items()],
            numbers=[(keys[safe_key(name)], text) for name, text in values.items()],
        )
        return with_code_points(latex, self.templates)

"""The report as one HTML file, which holds its pictures and its font."""

from __future__ import annotations

import base64
import json
import re
import warnings
from collections.abc import Mapping

from markupsafe import Markup

from derive.errors import DeriveWarning
from derive.report.document import Report
from derive.report.html import MATH_FONT
from derive.report.html.mathml import MathML, display_width
from derive.report.html.svg import diagram_formulas, diagram_svg, plot_formulas, plot_svg
from derive.report.pandoc.converter import converted, tree_of
from derive.report.pandoc.numbering import NumberedItem, Numbering
from derive.report.pandoc.syntax_tree import Element, element, elements_in, is_display, replaced
from derive.report.pandoc.tex_tree import labelled_equations
from derive.report.sections.notation_and_states import title_of

# A formula with the punctuation around it. A browser would break the line between the two.
_WITH_PUNCTUATION = re.compile(r"(\(?)<math .*?</math>([),.;:]*)")


def html_file(report: Report) -> str:
    """Return the content of report.html."""
    tree = _HtmlNumbering().apply(tree_of(report.latex_for_pandoc(report.style)))
    title = tree["meta"].get("title", {}).get("c", [])
    tree["blocks"].insert(0, element("Header", 1, ["", ["title", "unnumbered"], []], title))
    formulas = [node["c"][1] for node in elements_in(tree) if node["t"] == "Math"]
    # With the pictures' labels, Pandoc converts all formulas in one run.
    mathml = MathML([*formulas, *_picture_formulas(report)])
    pictures = _pictures(report)
    tree = replaced(tree, lambda node: _embedded(node, mathml, pictures))
    body = converted(json.dumps(tree), "json", "html", "--number-sections", "--wrap=none")
    body = _WITH_PUNCTUATION.sub(_kept_on_one_line, body)
    font = base64.b64encode(MATH_FONT.read_bytes()).decode()
    model = report.solution.model
    return report.templates.render("report.html.j2", title=title_of(model), body=Markup(body), font=font)


class _HtmlNumbering(Numbering):
    """Numbering in HTML: a number is an anchor, and a reference is a link to it."""

    def target(self, item: NumberedItem) -> Element:
        return _raw(f'<span id="{item.kind}-{item.number}">{item.number}</span>')

    def reference(self, item: NumberedItem) -> Element:
        return _raw(f'<a href="#{item.kind}-{item.number}">{item.number}</a>')

    def display(self, latex: str) -> Element:
        equations = []
        for label, equation in labelled_equations(latex):
            formula = element("Math", element("DisplayMath"), equation)
            number = [_raw("<span>"), *self.equation_number(label), _raw("</span>")]
            equations.append(_div("equation", [element("Plain", [formula, *number])]))
        return _div("display", equations)


def _raw(html: str) -> Element:
    return element("RawInline", "html", html)


def _div(css_class: str, blocks: list[Element]) -> Element:
    return element("Div", ["", [css_class], []], blocks)


def _picture_formulas(report: Report) -> list[str]:
    """Return the LaTeX of all labels in the report's diagram and plots."""
    formulas = diagram_formulas(report.drawing) if report.drawing else []
    for figure in report.content["figures"]:
        formulas += plot_formulas(figure.plots)
    return formulas


def _pictures(report: Report) -> dict[str, str]:
    """Return the SVG of each picture, by the file name under which the report's LaTeX includes it."""
    pictures = {}
    for number, figure in enumerate(report.content["figures"], 1):
        pictures[f"figure{number}.png"] = "".join(plot_svg(plot, report.templates) for plot in figure.plots)
    if report.drawing:
        pictures["diagram.png"] = diagram_svg(report.drawing, report.templates)
    return pictures


def _embedded(node: Element, mathml: MathML, pictures: Mapping[str, str]) -> list[Element]:
    """Replace a formula by its MathML and an image by its SVG. Any other element stays."""
    if node["t"] == "Math":
        _, latex = node["c"]
        if is_display(node):
            return [_raw(f'<div style="--ems: {display_width(latex)}">{mathml.block(latex)}</div>')]
        return [_raw(mathml.in_a_sentence(latex))]
    if node["t"] == "Image":
        _, _, (name, _) = node["c"]
        if name not in pictures:
            warnings.warn(f"report.html stands alone, so it leaves out the picture {name}", DeriveWarning, stacklevel=2)
        return [_raw(pictures.get(name, ""))]
    return [node]


def _kept_on_one_line(match: re.Match[str]) -> str:
    """Wrap a formula and its punctuation, if it has any, in a span that no line break parts."""
    before, after = match.groups()
    return f'<span class="kept">{match[0]}</span>' if before or after else match[0]

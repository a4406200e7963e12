"""Runs and prints the commands that give formulas: `build` and `show`."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from pathlib import Path

import derive
from derive.api.formula_text import FormulaListing, FormulaRequest, TextStyle
from derive.api.summary import Omission, Summary, evaluate_if_large, model_values, summarize, title_of
from derive.cli.terminal import line_width, print_json, print_written, progress_bar, say, shows_mathematics
from derive.cli.wording import COMMAND_LINE

# What stands in the place of a formula that the summary of `build` omits.
_OMISSIONS = {
    Omission.TOO_LONG: "long: see the report, or `derive show`",
    Omission.NO_CLOSED_FORM: "no closed form",
    Omission.NEEDS_THE_MODELS_LAWS: "a formula only for the model's laws: see `derive show`",
    Omission.CLOCKS_DIFFER_IN_AGE: "no closed form: its clocks differ in age",
    Omission.INVALID_AT_THESE_VALUES: "a formula is left out: it does not hold at these values",
    Omission.ONLY_FOR_ONE_SIZE: "no formula for any size",
}


def terminal_style() -> TextStyle:
    """Return the style of formulas for standard output. Output that is piped keeps the spelling of model files."""
    return TextStyle(line_width(), shows_mathematics)


def build(
    models: Sequence[derive.Model], output: Path, formats: Sequence[str], templates: Path | None, style: str, json: bool
) -> None:
    """Write the files of some models, and print a summary of each model."""
    with progress_bar("Deriving") as progress:
        # A large model's values come first, so that no file is written if they are refused or interrupted.
        for model in models:
            evaluate_if_large(model)
        paths = derive.build(models, output, to=formats, templates=templates, style=style, progress=progress)
    if json:
        print_json({model.name: model_values(model) for model in models})
        return
    for model in models:
        say(title_of(model))
        summary = summarize(model, terminal_style())
        print(f"\n{_summary_text(summary)}\n")
    for path in paths:
        print_written(path)


def _summary_text(summary: Summary) -> str:
    if summary.why_no_formulas is not None:
        name_width = max(map(len, summary.values))
        lines = [f"{name:{name_width}} {value}" for name, value in summary.values.items()]
        reason = textwrap.fill(f"{summary.why_no_formulas.worded(COMMAND_LINE)}.", line_width())
        return "\n".join([*lines, "", reason])
    blocks = [summary.formulas] if summary.formulas else []
    for name, omission in summary.omissions.items():
        blocks.append(f"{name} = ({_OMISSIONS[omission]})\n{' ' * len(name)} {summary.values[name]}")
    if summary.particular_formulas:
        blocks += ["With the model's laws:", summary.particular_formulas]
    return "\n\n".join(blocks)


def show_code(model: derive.Model, request: FormulaRequest, language: str) -> None:
    """Print the requested formulas as one function, after the reasons for any that are left out."""
    with progress_bar("Deriving"):
        code = FormulaListing(model, request).as_code(language)
    for refusal in code.left_out:
        say(refusal.worded(COMMAND_LINE), aside=True)
    print(code.text, end="")


def show(model: derive.Model, request: FormulaRequest, latex: bool, json: bool) -> None:
    """Print the requested formulas, after the reasons for any that are left out."""
    with progress_bar("Deriving"):
        listing = FormulaListing(model, request)
    for refusal in listing.left_out:
        say(refusal.worded(COMMAND_LINE), aside=True)
    if json:
        print_json(listing.as_data())
    elif latex and listing.has_formulas:
        print(listing.as_latex())
    else:
        print(listing.as_text(terminal_style()))

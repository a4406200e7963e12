"""The wording of errors for the page, which names panes and buttons. Advice that the page cannot follow is left out."""

from derive.advice import ABOUT_THE_MODEL, Remedy, Wording
from derive.errors import DeriveError, ModelError, Problem

PAGE: Wording = {
    **ABOUT_THE_MODEL,
    Remedy.GIVE_VALUE: "; give it one in the text",
    Remedy.GIVE_LAW: "; give it one under [clocks]",
    Remedy.GIVE_ANY_LAW: "; give a named law or a density under [clocks]",
    Remedy.GIVE_LAW_WITH_STAGES: (
        '; try {} = "erlang(...)" under [clocks], or download the model with every state listed'
    ),
    Remedy.ASK_AT_A_TIME: "; the Plot pane shows a measure against time",
    Remedy.ASK_WITH_OTHER_VALUES: ", and the Parameters pane tries other values",
    Remedy.EVALUATE: ". The Values pane gives the value",
    Remedy.EVALUATE_AT_A_TIME: ". The Plot pane gives values against time",
    Remedy.EVALUATE_OR_GENERATE_CODE: ". The Values pane gives its values, and Download has code that computes them",
    Remedy.CONVERT: "; Download has the model with every state listed, to be solved as one",
    Remedy.START_NEW_MODEL: "; Open has models to start from",
    Remedy.BUILD_TEX: "; or download the report as LaTeX and upload report.tex to an online editor",
}


def in_brief(error: DeriveError) -> DeriveError:
    """Return an error that is no mistake in the text, with only its first problem and without the text's lines."""
    if not isinstance(error, ModelError):
        return error
    first = error.problems[0]
    return DeriveError(Problem(first.cause, first.key, at_sizes=first.at_sizes).headline({}), *first.advice)

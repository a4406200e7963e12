"""The command line's entry point, and its commands with their arguments and their help.

Each command imports the modules that do its work when it runs, so that help does not wait for SymPy.
"""

import gc
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import derive
from derive import limits
from derive.cli.new_model import write_new_model
from derive.cli.options import (
    VARY,
    AccumulateOption,
    AtOption,
    BetweenOption,
    FailedOption,
    FolderOption,
    JsonOption,
    LanguageOption,
    LevelOption,
    MeasureName,
    ModelFile,
    ModelFiles,
    ModelOptions,
    PropsOption,
    StyleOption,
    UntilOption,
    with_model_options,
)
from derive.cli.process import run_command
from derive.cli.terminal import print_written
from derive.errors import DeriveError

app = typer.Typer(
    help="Closed forms, LaTeX and numeric code for reliability models, by the regenerative point technique.",
    epilog="Example: derive serve. Or derive new pump.toml, then derive build pump.toml",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"derive {derive.__version__}")
        raise typer.Exit


@app.callback()
def _options_before_a_command(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command(epilog="Example: derive build models/series_standby.toml --to tex,python,pdf")
@with_model_options
def build(
    models: ModelFiles,
    output: FolderOption = Path("generated"),
    to: Annotated[
        list[str] | None,
        Option(metavar="FORMATS", help="Any of tex, python, pdf, docx, html, c, matlab, xlsx. Default: tex,python."),
    ] = None,
    templates: Annotated[
        Path | None, Option(metavar="DIR", help="Templates to use instead of those of the same name.")
    ] = None,
    style: StyleOption = "article",
    detail: Annotated[
        str | None, Option(metavar="NAME", help="short says each thing once; full gives each measure's equations.")
    ] = None,
    method: Annotated[
        str | None, Option(metavar="NAME", help="The report's derivation: regenerative, or supplementary variables.")
    ] = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Derive everything: print the closed forms, and write the report and the code."""
    from derive.api.model import with_report_choices
    from derive.cli import formula_commands, model_arguments

    # The summary is of the same models, so that it shares the report's formulas and letters.
    loaded = [with_report_choices(x, detail=detail, method=method) for x in model_arguments.load_all(models, options)]
    formula_commands.build(loaded, output, to or ["tex,python"], templates, style, json)


@app.command(epilog="Example: derive show models/series_standby.toml mtsf --small omega1,omega2 --latex")
@with_model_options
def show(
    model: ModelFile,
    measures: Annotated[
        list[str] | None,
        Argument(
            metavar="[MEASURE]...",
            help="Default: every measure. Or reliability and unreliability, for R(t) and 1 - R(t).",
        ),
    ] = None,
    level: Annotated[
        LevelOption | None,
        Option(help="In p_ij and mean times, for arbitrary laws (the default), or with the model's laws."),
    ] = None,
    small: Annotated[
        list[str] | None, Option(metavar="NAMES", help="Approximate, as these parameters become small together.")
    ] = None,
    order: Annotated[int, Option(metavar="N", help="The terms of that approximation, after any constant.")] = 1,
    any_sizes: Annotated[
        list[str] | None,
        Option("--any", metavar="SIZES", help="Leave these sizes as symbols, for any number of units."),
    ] = None,
    in_time: Annotated[
        bool, Option("--in-time", help="As functions of time, for laws made of exponential stages.")
    ] = False,
    latex: Annotated[bool, Option("--latex", help="Print LaTeX.")] = False,
    code: Annotated[
        LanguageOption | None,
        Option(case_sensitive=False, help="Print one function, with the model's laws unless the level is general."),
    ] = None,
    fraction: Annotated[
        bool | None,
        Option(
            "--fraction/--layered",
            help="One fraction for each measure, or named parts (the default; if given, however long they take).",
        ),
    ] = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Print formulas in their shortest form, for the terminal or the clipboard."""
    from derive.api.formula_text import FormulaRequest
    from derive.cli import formula_commands, model_arguments

    if latex and json:
        raise DeriveError("choose one of --latex and --json")
    if code and (latex or json):
        raise DeriveError(f"choose one of --code and {'--latex' if latex else '--json'}")
    if code and not level:
        level = LevelOption.particular
    request = FormulaRequest(
        measures=measures or [],
        level=None if level is None else level.value,
        small=[name.strip() for names in small or () for name in names.split(",")],
        order=order,
        in_time=in_time,
        as_fractions=bool(fraction),
        any=[name.strip() for names in any_sizes or () for name in names.split(",")],
        for_code=bool(code),
        # An explicit --layered raises the limit.
        most_operations=limits.OPERATIONS if fraction is False else limits.SHOWN_OPERATIONS,
    )
    if code:
        formula_commands.show_code(model_arguments.load(model, options), request, code.value)
    else:
        formula_commands.show(model_arguments.load(model, options), request, latex, json)


@app.command(
    "eval", epilog='Example: derive eval models/series_standby.toml --set omega1=0.002 --law "g2=weibull(2, 12)"'
)
@with_model_options
def evaluate(
    model: ModelFile,
    digits: Annotated[int | None, Option(metavar="N", help="Give this many correct digits.")] = None,
    at: AtOption = None,
    until: UntilOption = None,
    explain: Annotated[
        bool, Option("--explain", help="First print how each measure is solved: its parts, solvers and costs.")
    ] = False,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Print the values of the measures."""
    from derive.cli import model_arguments, value_commands

    value_commands.evaluate(model_arguments.load(model, options), digits, at, until, explain, json)


@app.command(epilog="Example: derive sweep models/rest_markov.toml --vary lambda=0.1:1:0.1 --measure mtsf -o mtsf.pdf")
@with_model_options
def sweep(
    model: ModelFile,
    vary: Annotated[list[str], VARY],
    measures: Annotated[
        list[str] | None, Option("--measure", metavar="NAME", help="Default: every measure. Repeatable.")
    ] = None,
    output: Annotated[
        Path | None, Option("--output", "-o", metavar="FILE", help="A table (.csv, .tex) or a plot (.pdf, .png, .svg).")
    ] = None,
    accumulate: AccumulateOption = False,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Make a table or a plot over parameter values, laws or time."""
    from derive.cli import model_arguments, study_commands

    grid = model_arguments.assignments("--vary", vary)
    loaded = model_arguments.load(model, options, grid)
    study_commands.sweep(loaded, grid, measures, output, accumulate, json)


@app.command(epilog="Example: derive cutoff models/series_standby.toml profit --for C_R")
@with_model_options
def cutoff(
    model: ModelFile,
    measure: MeasureName,
    parameter: Annotated[str, Option("--for", metavar="NAME", help="The parameter to solve for.")],
    equals: Annotated[str, Option(metavar="X", help="The level.")] = "0",
    between: BetweenOption = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Find where a measure crosses a level."""
    from derive.cli import model_arguments, study_commands

    study_commands.cutoff(model_arguments.load(model, options), measure, parameter, equals, between, json)


@app.command(epilog="Example: derive compare cold.toml warm.toml --measure profit --for C1 -o section.tex")
@with_model_options
def compare(
    models: ModelFiles,
    measures: Annotated[list[str], Option("--measure", metavar="NAME", help="The measure to compare.")],
    vary: Annotated[list[str] | None, VARY] = None,
    parameter: Annotated[
        str | None,
        Option("--for", metavar="NAME", help="Find where they break even in this parameter, and rank them."),
    ] = None,
    between: BetweenOption = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="A table (.csv), a plot (.pdf, .png, .svg) or a section (.tex)."),
    ] = None,
    style: StyleOption = "article",
    accumulate: AccumulateOption = False,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Put designs side by side, and find where they break even."""
    from derive.cli import model_arguments, study_commands

    if len(measures) > 1 or "," in measures[0]:
        raise DeriveError("compare takes one measure at a time")
    grid = model_arguments.assignments("--vary", vary)
    loaded = model_arguments.load_designs(models, options, grid)
    study_commands.compare(loaded, measures[0], grid, parameter, between, accumulate, output, style, json)


@app.command(epilog="Example: derive optimize models/age_replacement.toml --min cost --over T=100:2000")
@with_model_options
def optimize(
    model: ModelFile,
    over: Annotated[list[str], Option(metavar="NAME=A:B", help="A parameter or a size, and its range. Repeatable.")],
    more: Annotated[
        list[str] | None, Argument(metavar="[NAME=A:B]...", help="Further parameters, after --over.")
    ] = None,
    maximize: Annotated[str | None, Option("--max", metavar="MEASURE", help="The measure to maximise.")] = None,
    minimize: Annotated[str | None, Option("--min", metavar="MEASURE", help="The measure to minimise.")] = None,
    where: Annotated[
        list[str] | None, Option(metavar="CONSTRAINT", help='Such as "availability >= 0.99", in quotes. Repeatable.')
    ] = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Find the best parameter values."""
    from derive.cli import model_arguments, study_commands

    ranges = model_arguments.assignments("--over", [*over, *(more or [])])
    loaded = model_arguments.load(model, options, ranges)
    study_commands.optimize(loaded, ranges, maximize, minimize, where or (), json)


@app.command(epilog="Example: derive sensitivity models/series_standby.toml availability")
@with_model_options
def sensitivity(
    model: ModelFile,
    measure: MeasureName,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Rank the parameters by their influence on a measure."""
    from derive.cli import model_arguments, value_commands

    value_commands.sensitivity(model_arguments.load(model, options), measure, json)


@app.command(epilog="Example: derive simulate models/series_standby.toml --seed 1")
@with_model_options
def simulate(
    model: ModelFile,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same estimates.")] = 0,
    runs: Annotated[int, Option(metavar="N", help="Four times the runs halve the intervals.")] = 10_000,
    confidence: Annotated[float, Option(metavar="P", help="The level of the intervals.")] = 0.95,
    at: AtOption = None,
    until: UntilOption = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Estimate the measures by simulation, with confidence intervals."""
    from derive.cli import model_arguments, value_commands

    value_commands.simulate(model_arguments.load(model, options), seed, runs, confidence, at, until, json)


@app.command(epilog="Example: derive check models/rest_markov.toml")
@with_model_options
def check(
    models: ModelFiles,
    table: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV or .xlsx table whose header names parameters and measures.")
    ] = None,
    *,
    options: ModelOptions,
    json: JsonOption = False,
) -> None:
    """Compare with printed results. Exits with 1 on an unexpected verdict."""
    from derive.cli import check_command, model_arguments

    if not check_command.check(model_arguments.load_all(models, options), table, json):
        raise typer.Exit(1)


@app.command(epilog="Example: derive convert models/k_out_of_n.toml --set n=4 -o states.toml")
@with_model_options
def convert(
    model: ModelFile,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="A model file (.toml) or a PRISM ctmc (.sm).")
    ],
    *,
    options: ModelOptions,
) -> None:
    """Write out every state and transition, to edit by hand or for PRISM."""
    from derive.cli import model_arguments

    loaded = model_arguments.load(model, options)
    print_written(derive.convert(loaded, output))


@app.command(epilog="Example: derive new pump.toml --from series_standby")
def new(
    file: Annotated[Path, Argument(metavar="FILE", help="The model file to create.")],
    example: Annotated[str | None, Option("--from", metavar="EXAMPLE", help="Copy a shipped model.")] = None,
) -> None:
    """Write a commented model file to start from."""
    write_new_model(file, example)
    print(f"Wrote {file}. Edit it, then run: derive build {file}")


@app.command(epilog="Example: derive serve pump.toml")
def serve(
    model: Annotated[
        Path | None, Argument(metavar="[MODEL]", help="The model to edit or to create. Default: a new one.")
    ] = None,
    port: Annotated[int, Option(metavar="N", min=0, max=65535, help="Default: any free port.", show_default=False)] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the page's address.")] = False,
    props: PropsOption = None,
    failed: FailedOption = None,
) -> None:
    """Edit a model in a browser, and see its diagram, formulas and plots."""
    from derive.web.server import serve_page

    serve_page(model, port, not no_browser, props or [], failed)


def main(arguments: list[str] | None = None) -> None:
    """Run the command that some arguments name, by default those of the process. Always raises `SystemExit`."""
    run_command(lambda: app(arguments, prog_name="derive"))


def script() -> None:
    """Run `main` as a program of its own, with garbage collection tuned for a short life."""
    gc.set_threshold(*limits.COLLECTION_THRESHOLDS)
    try:
        main()
    finally:
        # Frozen objects are not collected as Python exits, which saves time.
        gc.freeze()

"""The library's function for each command: build, convert, the studies, simulation and checks.

Most studies are imported where they are called, since they load NumPy and SciPy.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from derive import driver
from derive.advice import LIBRARY, Advice, Remedy, Wording
from derive.api.formats import CONVERTERS, FORMATS, Build, check_distinct, checked_formats
from derive.api.loading import with_prism_constant_t
from derive.api.model import File, Model, explicit_model_of, locked_solution, solution_of, with_report_choices
from derive.api.writing import write_files
from derive.codegen.names import folder_name
from derive.errors import DeriveError
from derive.model.measures import Measures, when_asked
from derive.model.names import canonical_name
from derive.readers.grids import exact_value, read_grid
from derive.report.styles import style_named
from derive.spreadsheets.published_tables import read_tables
from derive.studies import published
from derive.studies import sensitivity as sensitivities
from derive.studies.sweep import Progress
from derive.templating import Templates

if TYPE_CHECKING:
    # The results of the functions below. The form `X as X` lets a front end name them in its annotations.
    from derive.solvers.simulation.estimates import Estimate
    from derive.studies.comparison import DesignComparison as DesignComparison
    from derive.studies.cutoff import Cutoffs as Cutoffs
    from derive.studies.optimum import Optimum as Optimum
    from derive.studies.ranking import Ranking as Ranking
    from derive.studies.sweep import Sweep as Sweep

# Independent groups are simulated as one diagram if it has at most this many states, and otherwise one by one.
_MOST_STATES_SIMULATED = 20_000


def build(
    models: Model | Iterable[Model],
    output: File = "generated",
    *,
    to: str | Iterable[str] = ("tex", "python"),
    templates: File | None = None,
    style: str = "article",
    detail: str | None = None,
    method: str | None = None,
    progress: Progress | None = None,
) -> list[Path]:
    """Write each model's files into a folder of its name under `output`. Nothing is written unless all succeed.

    `detail` and `method` override those of each model's `[report]`.
    """
    formats = checked_formats(to)
    template_set = Templates(None if templates is None else Path(templates))
    listed = list(models) if isinstance(models, Iterable) else [models]
    listed = [with_report_choices(model, detail=detail, method=method) for model in listed]
    journal = style_named(style)
    check_distinct([explicit_model_of(model).name for model in listed], formats)
    files: dict[Path, str | bytes] = {}
    for number, model in enumerate(listed, 1):
        with locked_solution(model) as solution:
            outputs = Build(solution, template_set, journal)
            folder = Path(output) / folder_name(solution.model.name)
            for key in formats:
                files |= {folder / name: content for name, content in FORMATS[key](outputs).items()}
        if progress:
            progress(number / len(listed))
    write_files(files)
    return list(files)


def sweep(
    model: Model,
    vary: Mapping[str, Any],
    measures: str | Sequence[str] | None = None,
    *,
    accumulate: bool = False,
    output: File | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """Evaluate measures on a grid, such as `{"lambda": "0.1:1:0.1", "r": [0, 0.5]}`. `t` varies time.

    The values of a clock are laws, as in `{"g": ["exponential(1)", "fixed(1)"]}`.
    """
    from derive.report.sweep_files import sweep_file, sweep_suffix
    from derive.studies.sweep import sweep as run

    suffix = None if output is None else sweep_suffix(Path(output))
    if isinstance(measures, str):
        measures = [measures]
    names = [] if measures is None else list(map(canonical_name, measures))
    with locked_solution(model) as solution:
        explicit = solution.model
        vary = with_prism_constant_t(explicit, vary)
        grid = read_grid(vary, explicit.parameters, sizes=explicit.sizes, clocks=explicit.declared.clocks)
        result = run(solution, grid, names or None, None, accumulate, progress)
        if output is not None and suffix:
            write_files({Path(output): sweep_file(solution, result, suffix)})
    return result


def convert(model: Model, output: File) -> Path:
    """Write a model's states and transitions: as a model file (`.toml`), or as a PRISM ctmc (`.sm`, `.prism`)."""
    path = Path(output)
    explicit = explicit_model_of(model)
    writer = CONVERTERS.get(path.suffix.lower())
    if writer is None:
        raise DeriveError(f"{path}: a converted model is a .toml, .sm or .prism file")
    origin = explicit.source.file
    if path.exists() and os.path.exists(origin) and path.samefile(origin):
        raise DeriveError(f"{path} is the model itself, and is left as it is")
    write_files({path: writer(driver.undecomposed(explicit))})
    return path


def _range(limits: Any) -> tuple[float, float]:
    """Return the ends of a range that is given as a text, such as "100:2000", or as a pair."""
    if isinstance(limits, str):
        ends = limits.split(":")
    elif isinstance(limits, Iterable):
        ends = list(limits)
    else:
        ends = []
    if len(ends) != 2:
        raise DeriveError(f"a range has two ends, such as 100:2000; not {limits!r}")
    return float(exact_value(ends[0])), float(exact_value(ends[1]))


def cutoff(model: Model, measure: str, parameter: str, *, equals: Any = 0, between: Any = None) -> Cutoffs:
    """Find the values of a parameter at which a measure crosses a level."""
    from derive.studies.cutoff import cutoff as run

    with locked_solution(model) as solution:
        if canonical_name(parameter) in solution.model.sizes:
            raise DeriveError(
                f"{parameter} is a size, which has no values in between", Advice(Remedy.SWEEP_SIZE, parameter)
            )
        level = float(exact_value(equals))
        search_range = None if between is None else _range(between)
        return run(solution, measure, parameter, level, search_range)


def compare(
    models: Iterable[Model],
    measure: str,
    vary: Mapping[str, Any] | None = None,
    *,
    parameter: str | None = None,
    between: Any = None,
    accumulate: bool = False,
    output: File | None = None,
    style: str = "article",
    progress: Progress | None = None,
) -> DesignComparison:
    """Put a measure of several models side by side, on a grid if one is given.

    With a `parameter`, also find the values at which two of the models break even, and rank them all in between.
    """
    from derive.report.comparison_files import comparison_file
    from derive.report.sweep_files import sweep_suffix
    from derive.studies.comparison import Designs

    suffix = None if output is None else sweep_suffix(Path(output))
    journal = style_named(style)
    designs = Designs(list(map(solution_of, models if isinstance(models, Iterable) else [models])))
    with ExitStack() as locks:
        # The locks are always taken in the same order, so that two comparisons cannot wait for each other.
        for solution in sorted(designs.solutions.values(), key=id):
            locks.enter_context(solution.lock)
        grid = read_grid(vary, designs.parameters, sizes=designs.sizes, clocks=designs.clocks) if vary else {}
        search_range = None if between is None else _range(between)
        comparison = designs.compare(measure, grid, accumulate, parameter, search_range, progress)
        if output is not None and suffix:
            write_files({Path(output): comparison_file(designs, comparison, between is not None, suffix, journal)})
    return comparison


def optimize(
    model: Model,
    over: Mapping[str, Any],
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    where: str | Iterable[str] = (),
) -> Optimum:
    """Find the best values within ranges, such as `{"T": (100, 2000)}`, `where` all of some constraints hold."""
    from derive.studies.best_sizes import optimize_with_sizes as run

    if (maximize is None) == (minimize is None):
        raise DeriveError("give one measure, either to maximise or to minimise")
    ranges = {name: _range(ends) for name, ends in over.items()}
    with locked_solution(model) as solution:
        constraints = [where] if isinstance(where, str) else list(where)
        return run(solution, maximize or minimize or "", ranges, maximize is not None, constraints)


def sensitivity(model: Model, measure: str) -> dict[str, sensitivities.Sensitivity]:
    """Return the derivative and elasticity for each parameter, the most influential first."""
    with locked_solution(model) as solution:
        return sensitivities.sensitivity(solution, measure)


def simulate(
    model: Model,
    *,
    seed: int = 0,
    runs: int = 10_000,
    confidence: float = 0.95,
    progress: Progress | None = None,
    at: Any = None,
    until: Any = None,
) -> dict[str, Estimate]:
    """Estimate every measure by simulation: in the long run, `at` a time, or accumulated `until` one."""
    return simulate_with_wording(
        model, LIBRARY, seed=seed, runs=runs, confidence=confidence, progress=progress, at=at, until=until
    )


def simulate_with_wording(
    model: Model,
    wording: Wording,
    *,
    seed: int,
    runs: int,
    confidence: float,
    progress: Progress | None,
    at: Any,
    until: Any,
) -> dict[str, Estimate]:
    """Do what `simulate` does, with the advice in the estimates' notes in the words of a front end."""
    from derive.solvers.simulation.estimates import simulate as run

    when, time = when_asked(at, until)
    time = 0 if time is None else float(exact_value(time))
    explicit = explicit_model_of(model)
    generation = explicit.generation
    if generation and generation.state_count <= _MOST_STATES_SIMULATED and not explicit.is_whole:
        explicit = driver.undecomposed(explicit)
    return run(Measures(explicit), seed, runs, confidence, progress, when, time, wording)


def check(model: Model, table: File | None = None, *, progress: Progress | None = None) -> list[published.Verdict]:
    """Compare with the model's `[[published]]` entries or, if one is given, with a CSV or `.xlsx` table."""
    explicit = explicit_model_of(model)
    entries = explicit.report.published if table is None else read_tables(Path(table), explicit)
    if not entries:
        return []
    with locked_solution(model) as solution:
        return published.check(solution, entries, progress)

"""The plan of each measure: its parts, their processes and solvers, and how `eval --explain` words it."""

import json
import re

import pytest

import derive
from derive.api.evaluation import evaluate
from derive.api.model import solution_of
from derive.model.decomposition import SubmodelMeasure
from derive.planning.plan import ProcessKind, Reason, Rule, Solver
from derive.solvers.dispatch import Dispatcher
from tests.solvers.test_sparse import walk
from tests.support import close, load, model, one_unit, path_of, standby


def plan_of(built, measure, when="long run"):
    solution = solution_of(built)
    return solution.planner.plan(solution.measures.questions(when)[measure])


def machines(count, **more):
    return model(units={"m": {"count": count, "needed": 1, "standby": "hot", "fails": 0.1, "repair": 1}}, **more)


@pytest.mark.parametrize(
    ("built", "measure", "kind", "solver"),
    [
        (lambda: machines(3), "availability", ProcessKind.MARKOV_CHAIN, Solver.SCALAR),
        (lambda: machines(5000), "availability", ProcessKind.MARKOV_CHAIN, Solver.SPARSE),
        (lambda: standby("fixed(1)", 1, 1), "availability", ProcessKind.MARKOV_REGENERATIVE, Solver.SCALAR),
        # No repair runs before the first failure.
        (lambda: one_unit("fixed(1)"), "mtsf", ProcessKind.MARKOV_CHAIN, Solver.SCALAR),
        (lambda: load("series_standby_kernel"), "mtsf", ProcessKind.WRITTEN_KERNEL, Solver.SCALAR),
        (lambda: load("two_sources"), "availability", ProcessKind.GENERAL, Solver.SUPPLEMENTARY),
    ],
)
def test_the_process_and_solver_of_a_leaf(built, measure, kind, solver):
    plan = plan_of(built(), measure)
    (leaf,) = plan.leaves
    assert (leaf.kind, leaf.solver, plan.solver, plan.splits) == (kind, solver, solver, ())


def test_a_time_changes_the_solver():
    built = machines(200)
    assert plan_of(built, "availability").solver is Solver.SCALAR
    (leaf,) = plan_of(built, "availability", "at").leaves
    assert (leaf.solver, leaf.reason) == (Solver.SPARSE, Reason.TOO_MANY_STATES)


def test_insensitivity_holds_in_the_long_run_alone():
    built = load("two_crews")
    (leaf,) = plan_of(built, "availability").leaves
    assert leaf.is_insensitive
    assert leaf.kind is ProcessKind.MARKOV_CHAIN
    (leaf,) = plan_of(built, "availability", "at").leaves
    assert (leaf.kind, leaf.solver) == (ProcessKind.GENERAL, Solver.SUPPLEMENTARY)


def pump_and_valve():
    return model(
        clocks={"g": "fixed(2)"},
        units={"pump": {"fails": 0.1, "repair": "g"}, "valve": {"fails": 0.2, "repair": 1}},
        system={"works": "pump or valve", "crews": "each", "stops": False},
    )


def test_independent_groups_are_the_parts_of_an_inner_node():
    plan = plan_of(pump_and_valve(), "availability")
    (split,) = plan.splits
    assert (plan.leaves, split.rule) == ((), Rule.INDEPENDENT_GROUPS)
    kinds = {part.name: part.plan.leaves[0].kind for part in split.parts}
    assert kinds == {"pump": ProcessKind.MARKOV_REGENERATIVE, "valve": ProcessKind.MARKOV_CHAIN}


def test_a_plan_is_made_before_any_work(monkeypatch):
    result = derive.solve(pump_and_valve())
    monkeypatch.delattr(Dispatcher, "_program")
    lines = [line.strip() for line in result.explain().splitlines()]
    assert lines[:2] == ["mtsf", "the first passage to state S3"]
    assert lines[2].startswith("process: a Markov regenerative process with 3 states")
    assert {"availability and unavailability", "group pump", "group valve"} <= set(lines)


def explanation(built, **asked):
    return " ".join(derive.solve(built).explain(**asked).split())


@pytest.mark.slow
def test_more_digits_change_the_solver_or_are_refused():
    built = machines(5000)
    assert "sparse elimination" in explanation(built)
    assert "sparse" not in explanation(built, digits=20)
    assert "refused: clocks of different ages" in explanation(load("two_sources"), digits=20)


@pytest.mark.slow
def test_the_reason_is_the_limit_that_is_passed():
    def repaired_in_fixed_time(count):
        group = {"count": count, "needed": 1, "standby": "hot", "fails": 0.1, "repair": "g"}
        return model(clocks={"g": "fixed(1)"}, units={"m": group})

    assert plan_of(repaired_in_fixed_time(20), "availability").leaves[0].reason is Reason.LONG_PERIODS
    assert plan_of(machines(7000), "availability").leaves[0].reason is Reason.TOO_MANY_TRANSITIONS
    assert plan_of(machines(5000), "availability").leaves[0].reason is Reason.TOO_MANY_OPERATIONS


def test_too_many_ages_are_refused_in_the_plan():
    group = {"count": 5, "needed": 1, "standby": "hot", "fails": "f", "repair": "g"}
    built = model(clocks={"f": "weibull(2, 10)", "g": "fixed(1)"}, units={"m": group})
    with pytest.raises(derive.DeriveError) as refusal:
        derive.solve(built)["availability"]()
    assert f"refused: {refusal.value.cause}" in explanation(built)


def test_groups_with_clocks_are_not_accumulated():
    pair = {"count": 2, "needed": 1, "standby": "hot", "fails": 0.1, "repair": "g"}
    units = {f"pair{k}": pair for k in range(9)}
    built = model(clocks={"g": "weibull(2, 1)"}, units=units, system={"crews": "each", "stops": False})
    assert "one of its 2 independent units" in explanation(built, at=5)
    assert "refused: so many independent groups can be accumulated only if" in explanation(built, until=5)
    with pytest.raises(derive.DeriveError, match="can be accumulated only if"):
        derive.solve(built)["availability"].until(5)


def test_the_targets_of_a_passage_are_one_row_of_its_matrix():
    built = model(states={"a": "up", "b": "failed", "c": "failed"}, transitions={"a -> b": 1, "a -> c": 2})
    assert re.search("b and c .*? of order 2 ", explanation(built, at=1))


def test_a_passage_that_starts_at_its_end_has_no_equations():
    assert (
        derive.solve(one_unit("fixed(1)", initial="broken")).explain().startswith("mtsf\n  no equations are needed\n")
    )


def test_eval_explains_and_then_evaluates(run):
    file = path_of("two_crews")
    _, values, _ = run("eval", file)
    code, output, _ = run("eval", file, "--explain")
    assert code == 0
    assert output == f"{derive.solve(derive.load(file)).explain()}\n\n{values}"
    assert "insensitive" in output


def test_the_plan_keeps_out_of_the_json(run):
    _, output, errors = run("eval", path_of("k_out_of_n"), "--explain", "--json", "--at", 0)
    assert json.loads(output)["availability"] == close(1)
    assert "the state probabilities in time" in errors


def test_several_clocks_that_run_on_are_named_in_the_plural():
    built = model(
        clocks=dict.fromkeys("fgh", "weibull(2, 1)"),
        states={"A": "up", "B": "up", "C": "failed"},
        transitions={"A -> B": "1", "A -> C": ["f", "g"], "B -> C": ["f", "g", "h"], "C -> A": "1"},
    )
    assert "clock h starts while clocks f and g run on" in " ".join(derive.solve(built).explain().split())


def test_a_count_takes_the_groups_in_order():
    """The order is SymPy's, which goes by the names of classes. It numbers the parts of the printed formula."""
    built = model(
        units={name: {"fails": "0.1", "repair": "1"} for name in "ABCD"},
        system={"crews": "each", "stops": False, "works": "at_least(2, A, B, C, D)"},
        measures={"failures": "count(up -> failed)"},
    )
    solution = solution_of(built)
    (rule,) = solution.model.decomposition.combinations_in(solution.measures["failures"]).values()
    measures = [step for _, step in rule.readable.definitions if isinstance(step, SubmodelMeasure)]
    flows = [x.submodel for x in measures if solution.model.decomposition.query_of(x).events]
    assert "".join(dict.fromkeys(flows)) == "ABCD"
    # Exactly two of the four work, and one of those fails.
    assert derive.solve(built)["failures"]() == close(6 * (10 / 11) ** 2 * (1 / 11) ** 2 * 0.2)


@pytest.mark.parametrize(
    ("built", "cause"),
    [
        (lambda: standby("fixed(4)", "0.01", "0.01"), "only for a Markov model"),
        (
            lambda: walk(151, lambda k: "1", lambda k: "2"),
            "cannot give more digits than floating point has beyond 150 states",
        ),
    ],
)
def test_digits_at_a_time_are_refused_in_the_plan_as_they_are_in_the_work(built, cause):
    plan = " ".join(derive.solve(built()).explain(at=3, digits=20).split())
    assert cause in plan
    assert "inversion" not in plan
    with pytest.raises(derive.DeriveError, match=cause):
        evaluate(built(), digits=20, at="3")

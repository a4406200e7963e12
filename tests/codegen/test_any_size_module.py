"""The Python module of a model whose file leaves its sizes open."""

import inspect
import math
import shutil

import mpmath
import numpy as np
import pytest
from scipy import stats

import derive
from derive.api.formula_text import TextStyle
from derive.api.summary import summarize
from derive.errors import NoClosedFormError
from derive.studies import any_size
from tests.any_size.oracle import Events, events
from tests.codegen.sized_sheets import of_crews, of_machines
from tests.support import ROOT, close, import_file, model, module_of

pytestmark = pytest.mark.slow


def crews(**keys):
    return model(
        sizes={"n": 4, "R": 2},
        parameters={"lambda": 0.1, "mu": 0.7},
        variables={"k": 0},
        status={"failed": "k == n"},
        events=[
            {"when": "k < n", "on": "(n - k)*lambda", "then": "k = k + 1"},
            {"when": "k > 0", "on": "min(k, R)*mu", "then": "k = k - 1"},
        ],
        **keys,
    )


@pytest.fixture(scope="module")
def module():
    return module_of(crews(any=["R", "n"], measures={"sum": "2*mtsf", "spread": "variance_time_to(failed)"}))


def test_the_sizes_are_further_arguments(module):
    assert str(inspect.signature(module.mtsf)) == "(lambda_=0.1, mu=0.7, n=4, R=2)"
    for n, least in [(4, 2), (2, 1), (1000, 150)]:
        mtsf, unavailability, _ = of_crews(0.1, n, least)
        found = [module.mtsf(n=n, R=least), module.unavailability(n=n, R=least), module.sum(n=n, R=least)]
        assert found == close([mtsf, unavailability, 2 * mtsf])
    assert module.mtsf(1e-9, n=1000) == math.inf


def test_parameters_and_sizes_broadcast(module):
    found = module.mtsf(np.array([[0.1], [0.2]]), n=[3, 4, 5])
    assert found == close(np.array([[of_crews(rate, n, 2)[0] for n in (3, 4, 5)] for rate in (0.1, 0.2)]))


def test_ranges_and_sizes_are_checked(module):
    with pytest.raises(ValueError, match="lambda"):
        module.mtsf(-1, n=5)
    with pytest.raises(ValueError, match="n must be a whole number"):
        module.mtsf(n=4.5)
    with pytest.raises(ValueError, match="the formulas hold only if"):
        module.mtsf(n=-1)


def test_the_other_functions_say_that_they_are_for_one_size(module):
    for function in (module.reliability, module.spread):
        assert "n" not in inspect.signature(function).parameters
        assert function.__doc__.endswith("It is for n = 4, R = 2 only.")


def test_the_library_gives_the_same_function():
    assert derive.solve(crews(any=["n"]))["mtsf"].function()(n=9) == close(of_crews(0.1, 9, 2)[0])


def test_an_arbitrary_law_is_a_scipy_distribution():
    built = model(
        any=["n"],
        sizes={"n": 2},
        parameters={"lambda": 0.1},
        clocks={"g": "general"},
        units={"machine": {"count": "n", "needed": 1, "standby": "hot", "fails": "lambda", "repair": "g"}},
        measures={"idle": "time(busy == 0)"},
    )
    idle, _ = of_machines(lambda x: (mpmath.exp(-x) - mpmath.exp(-3 * x)) / (2 * x), 2, 0.1, 20)
    assert derive.solve(built)["idle"].function()(g=stats.uniform(1, 2), n=20) == close(idle)


def test_a_size_that_only_enters_rates_is_one_more_parameter():
    module = module_of(
        model(
            any=["n"],
            sizes={"n": 2},
            parameters={"lambda": 0.1},
            states={"up": "up", "down": "failed"},
            transitions={"up -> down": "n*lambda", "down -> up": 1},
        )
    )
    assert [module.mtsf(), module.mtsf(n=1000), module.reliability(1, n=10)] == close([5, 0.01, math.exp(-1)])


def test_without_formulas_for_any_size_the_module_is_as_usual(monkeypatch, tmp_path):
    def refuse(*_):
        raise NoClosedFormError("it has two counters")

    (usual,) = derive.build(crews(), tmp_path / "usual", to="python")
    monkeypatch.setattr(any_size, "for_code", refuse)
    with pytest.warns(derive.DeriveWarning, match="only for the model's sizes: it has two counters"):
        (path,) = derive.build(crews(any=["n"]), tmp_path, to="python")
    assert path.read_bytes() == usual.read_bytes()


def test_an_old_copy_of_the_template_still_works(tmp_path):
    shutil.copy(ROOT / "tests/released/3fce320/templates/module.py.j2", tmp_path)
    with pytest.warns(derive.DeriveWarning, match="your module.py.j2 has no place for formulas for any size"):
        (path,) = derive.build(crews(any=["n"]), tmp_path / "out", to="python", templates=tmp_path)
    assert import_file(path).mtsf() == close(of_crews(0.1, 4, 2)[0])


def test_the_other_formats_warn_that_they_are_for_one_size(tmp_path):
    with pytest.warns(derive.DeriveWarning, match="is only for the model's sizes") as caught:
        derive.build(crews(any=["n"]), tmp_path, to="c,matlab,xlsx")
    assert len(caught) == 3


def test_rates_that_are_equal_in_the_file_may_be_equal_in_the_code():
    tables = worn("(k < m)*a + (k >= m)*b", "k > 0", "k = k - 1")
    tables |= {"sizes": {"n": 4, "m": 2}, "parameters": {"a": 0.3, "b": 0.3}}
    module = module_of(model(any=["n", "m"], **tables))
    assert module.mtsf(n=12, m=3) == close(Events(tables, {"n": 12, "m": 3}, {"g": (2, 3)}).measure("mtsf"))


def worn(rate, when, then):
    rules = ("wear", "k < n", rate, "k = k + 1"), ("repair", when, "g", then)
    return events(*rules, sizes={"n": 5}, parameters={"a": 0.3}, clocks={"g": "erlang(2, 3)"})


def test_an_overhaul_that_does_not_exist_at_the_smallest_size():
    tables = worn("a", "k > 1", "k = 1")
    module = module_of(model(any=["n"], **tables))
    assert module.unavailability(n=9) == close(Events(tables, {"n": 9}, {"g": (2, 3)}).measure("unavailability"))


def test_a_module_is_built_where_only_the_code_has_a_solution():
    tables = worn("(n - k)*(k + 1)*a", "k > 0", "k = k - 1")
    built = model(any=["n"], **tables)
    assert module_of(built).mtsf(n=7) == close(Events(tables, {"n": 7}, {"g": (2, 3)}).measure("mtsf"))
    assert "same rate at two levels" in str(summarize(built, TextStyle(80, str.isascii)).why_no_formulas)


def test_no_size_is_accepted_at_which_the_code_would_read_before_its_arrays():
    tables = events(
        ("early", "k < n and k < m", "(n - k + 1)*a", "k = k + 1"),
        ("late", "m <= k < n", "b", "k = k + 1"),
        ("overhaul", "k >= m", "c", "k = m"),
        sizes={"n": 6, "m": 3},
        parameters={"a": 1.3, "b": 1, "c": 0.5},
    )
    module = module_of(model(any=["n", "m"], **tables))
    assert module.mtsf(n=10, m=1) == close(Events(tables, {"n": 10, "m": 1}, {}).measure("mtsf"))
    with pytest.raises(ValueError, match="m >= 1"):
        module.mtsf(n=10, m=0)

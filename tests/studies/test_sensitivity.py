"""Derivatives and elasticities, against differentiation by hand."""

import mpmath
import pytest

import derive
from tests.support import close, json_of, model, path_of, standby


def test_sensitivity_against_differentiation_by_hand(run):
    def availability(omega1, alpha2):
        w = omega1 + mpmath.mpf("0.005")
        return 1 / (1 + omega1 * 5 + mpmath.mpf("0.005") * (1 / alpha2 - 1 / (alpha2 + w)))

    found = json_of(run, "sensitivity", path_of("series_standby"), "availability")
    assert found["omega1"]["derivative"] == close(float(mpmath.diff(availability, (0.001, 0.1), (1, 0))))
    assert found["alpha2"]["elasticity"] == close(
        float(mpmath.diff(availability, (0.001, 0.1), (0, 1)) * 0.1 / availability(0.001, 0.1))
    )
    sizes = [abs(entry["elasticity"]) for entry in found.values()]
    assert sizes == sorted(sizes, reverse=True)


@pytest.mark.parametrize(
    "law",
    [
        "weibull(a, b)",
        "gamma(a, b)",
        "lognormal(a, b)",
        "uniform(b, a)",
        "inverse_gaussian(a, b)",
        "stages(fixed(a), erlang(2, b))",
    ],
)
def test_sensitivity_to_the_arguments_of_a_law(law):
    built = standby(law, **{"lambda": 0.3, "a": 1.5, "b": 0.5})
    measure = derive.solve(built)["unavailability"]
    for name, entry in derive.sensitivity(built, "unavailability").items():
        x = float(built.parameters[name])
        assert entry.derivative == close((measure(**{name: x + 1e-5}) - measure(**{name: x - 1e-5})) / 2e-5, 1e-7)


def test_sensitivity_warns_of_tied_parameters():
    transitions = {"a -> a": "p*g", "a -> b": "q*g"}
    built = model(
        parameters={"p": 0.25, "q": 0.75},
        clocks={"g": "fixed(1)"},
        states={"a": "up", "b": "failed"},
        transitions=transitions,
    )
    with pytest.warns(derive.DeriveWarning, match="cannot vary freely"):
        derive.sensitivity(built, "mtsf")

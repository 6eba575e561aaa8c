"""[tables]: their values and bounds, their names, and what happens outside their range."""

import numpy as np
import pytest

from parpde.case.definitions import define
from parpde.case.expression import Expression, Scope
from parpde.case.table_function import TableFunction
from parpde.errors import InputError

RAMP = [[0, 1], [2, 5], [3, 2]]


def expression(text, **keys):
    scope = Scope(axes=("x",))
    define(scope, {"tables": {"f": {"points": RAMP, **keys}}})
    return Expression(text, scope, ("x", "t"))


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, [1, 1, 3, 5, 3.5, 2, 2]),
        ({"between": "step"}, [1, 1, 1, 5, 5, 2, 2]),
        ({"outside": "repeat"}, [5, 1, 3, 5, 3.5, 2, 3]),
        ({"outside": "repeat", "between": "step"}, [5, 1, 1, 5, 5, 1, 1]),
    ],
)
def test_values(keys, expected):
    assert expression("f(t)", **keys)(t=np.array([-1, 0, 1, 2, 2.5, 3, 7])).tolist() == expected


@pytest.mark.parametrize("between", ["linear", "step"])
@pytest.mark.parametrize("outside", ["hold", "repeat"])
def test_bounds_are_the_extremes(between, outside):
    random = np.random.default_rng(0)
    table = TableFunction("f", np.arange(3, 40), random.normal(size=37), between, outside)
    low = random.integers(-200, 400, 300) / 4
    high = low + random.integers(0, 20, 300) ** 2 / 4
    least, greatest = table.bounds(low, high)
    for index, (a, b) in enumerate(zip(low, high, strict=True)):
        places = np.arange(a, b + 0.125, 0.25)
        values = table(np.clip([places - 1e-10, places, places + 1e-10], a, b))
        expected = pytest.approx((values.min(), values.max()), abs=1e-8)
        assert (least[index], greatest[index]) == expected
        assert table.bounds(a, b) == expected
    assert table.bounds(-np.inf, np.inf) == table.bounds(-100, 100)


def test_an_expression_has_its_tables_bounds_and_parts():
    whole = expression("x + 2 * f(t)")
    assert whole.bounds({"x": (0, 1), "t": (1, 2.5)}) == (6, 11)
    assert list(whole.part(whole.tree.right).tables) == ["f"]
    assert whole.part(whole.tree.left).tables == {}


def test_parameters_and_tables_use_each_other():
    scope = Scope()
    tables = {"f": {"points": [[0, 0], ["2 * gamma", "gamma"]]}}
    define(scope, {"parameters": {"a": "f(3)", "gamma": "gamma(3)"}, "tables": tables})
    assert scope.parameters == {"gamma": 2, "a": 1.5}


def test_only_a_value_that_is_used_counts_as_outside():
    for text in ("where(t < 3, f(t), 0)", "2 * (t < 3) * f(t)", "f(min(t, 3 + 1e-13))"):
        assert np.isfinite(expression(text, outside="error")(t=np.arange(9.0))).all()
    strict = expression("f(t)", outside="error")
    assert strict.unchecked({"t": 9.0}) == strict.bounds({"t": (8, 9)})[0] == 2
    times = np.array([2.0, 9.0])
    assert strict.evaluate({"t": times}, used=times < 3)[0] == 5
    with pytest.raises(InputError, match=r"tables\.f covers 0 to 3, but is needed at 9\. Add rows"):
        strict(t=times)

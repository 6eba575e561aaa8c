import contextlib
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parpde import InputError
from parpde.case.expression import Expression, Scope


def value(text, **variables):
    return Expression(text, Scope(parameters={"Re": 100.0}), variables)(**variables)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2 + 3 * 4 ^ 2", 50),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2 ** -1", 0.5),
        ("1 / Re", 0.01),
        ("7 // 2 + 7 % 2", 4),
        ("1 < 2 <= 2 != 3", 1),
        ("(1 < 2) + (2 < 3) - (not 0)", 1),
        ("1 > 2 or 2 > 1 and not 1 == 2", 1),
        ("where(Re > 1, pi, e)", math.pi),
        ("max(1, 5, 3) + min(2, 4) + abs(-1)", 8),
        ("erf(1) + atan2(1, 1) + log(e)", math.erf(1) + math.pi / 4 + 1),
        ("  1 +\n 2", 3),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def _combine(parts):
    operations = {
        "({} + {})": lambda a, b: a + b,
        "({} - {})": lambda a, b: a - b,
        "{} * {}": lambda a, b: a * b,
        "(sin({}) + max({}, 0))": lambda a, b: math.sin(a) + max(b, 0),
        "where(x < 0.5, {}, {})": lambda a, _: a,
    }
    return st.builds(
        lambda form, a, b: (form.format(f"({a[0]})", f"({b[0]})"), operations[form](a[1], b[1])),
        st.sampled_from(list(operations)),
        parts,
        parts,
    )


leaves = st.just(("x", 0.25)) | st.floats(-3, 3).map(lambda number: (repr(number), number))


@given(st.recursive(leaves, _combine, max_leaves=12))
def test_any_formula_has_the_value_that_plain_floats_give(formula):
    text, expected = formula
    assert value(text, x=np.full(3, 0.25)) == pytest.approx(expected, rel=1e-9, abs=1e-9)


@given(st.text("0123456789.ex+-*/^()<>=,[]_'\\ \0andortsinwhere:{}é", max_size=25))
def test_any_text_gives_a_finite_number_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(value(text, x=0.5))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("exec('1')", "unknown function"),
        ("(1).__class__", "not allowed"),
        ("[x for x in (1, 2)]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("(x := 1)", "not allowed"),
        ("'a' * 9", "not allowed"),
        ("1j", "not allowed"),
        ("1 << 99", "not allowed"),
        ("np.sin(1)", "plain names"),
        ("1,5", "decimals with a point"),
        ("1 if Re else 2", "where"),
        ("2 Re", r"product with '\*'"),
        ("sine(1)", "Did you mean 'sin'"),
        ("1 / re", "Did you mean 'Re'"),
        ("sin(1, 2)", "takes 1"),
        ("x", "cannot depend on 'x'"),
        ("9^9^9^9", "limit of 1000"),
        ("1" + "+1" * 2000, "limit is 4000"),
        ("-" * 101 + "1", "limit of 100"),
        ("-" * 3900 + "1", "limit of 100"),
        ("1" + "0" * 400, "finite"),
        ("1 / 0", "finite"),
        ("sqrt(-1)", "finite"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused_says_why(text, words):
    with pytest.raises(InputError, match=words):
        value(text)


def test_a_bad_value_is_located_and_the_unused_branch_may_be_bad():
    x = np.array([2.0, 0.0])
    assert value("where(x > 0, 1 / x, 7)", x=x).tolist() == [0.5, 7]
    with pytest.raises(InputError, match="inf from '1 / x' at x = 0"):
        value("1 / x", x=x)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y, Re: np.sin(x) * y * Re,
        lambda Re, y, x, t=0: math.sin(x) * y * Re,
        lambda x, y, /, scale=100: scale * np.sin(x) * y if x > -1 else 0,
    ],
)
def test_a_function_stands_for_an_expression(function):
    points = {"x": np.arange(3.0)[:, None], "y": np.arange(2.0), "t": 0.0}
    assert value(function, **points) == pytest.approx(value("sin(x) * y * Re", **points))

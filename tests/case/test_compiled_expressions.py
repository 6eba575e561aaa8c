"""Compiled expressions give what interpreted ones do, and are cached."""

import ast
import os
import subprocess
import sys

import numpy as np
import pytest

from parpde.case.compiling.lookup import packed
from parpde.case.compiling.statements import HELPERS, Statements
from parpde.case.expression import Expression, Scope
from parpde.case.parser import FUNCTIONS
from parpde.case.table_function import TableFunction
from parpde.compiled import generated
from parpde.errors import InputError

OPERATORS = ["+", "-", "*", "/", "//", "%", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
SPECIAL = [0, -0.0, 1, -1, 2, -2, 0.5, -0.5, 3, 2.5, 710, -745, 1e-310, np.inf, -np.inf, np.nan]


def _scope(**parameters):
    random = np.random.default_rng(1)
    x = np.unique([-2, 0.5, 3, *random.normal(1, 1e-3, 30), *random.uniform(-2, 3, 9)])
    tables = {
        f"{between}_{outside}": TableFunction("k", x, random.normal(size=len(x)), between, outside)
        for between in ("linear", "step")
        for outside in ("hold", "repeat")
    }
    for name, table in tables.items():
        table.name = name
    return Scope(parameters=parameters, tables=tables)


def _block(shape=(30, 28, 26)):
    x, y, z = np.ix_(*(np.linspace(0, 1, length) for length in shape))
    padded = np.random.default_rng(2).uniform(-1.9, 2.9, [length + 2 for length in shape])
    return {"x": x, "y": y, "z": z, "t": 0.3, "T": padded[1:-1, 1:-1, 1:-1]}


def test_every_function_operator_and_table_agrees_with_numpy():
    scope, random = _scope(), np.random.default_rng(0)
    texts = [f"a {operator} b" for operator in OPERATORS]
    texts += ["-a", "+a", "not a", "a < b <= c", "a and b and c", "a^-1", "a^0.5"]
    texts += [f"a^{n}" for n in range(1, 7)] + [f"{name}(a)" for name in scope.tables]
    texts += [f"{name}({', '.join('abc'[:n])})" for name, (_, n) in FUNCTIONS.items()]
    drawn = random.normal(size=(3, 3000)) * 10.0 ** random.integers(-3, 4, (3, 3000))
    rows = np.tile(scope.tables["step_hold"].x, (3, 1))
    corners = np.reshape(np.meshgrid(SPECIAL, SPECIAL, [1.5, -1, np.nan]), (3, -1))
    points = np.hstack([drawn, drawn * 1e6, corners, rows, np.nextafter(rows, -9), rows + 5])
    expressions, lines = [], []
    # One kernel for all, as each of its own would take long to compile.
    for text in texts:
        expression = Expression(text, scope, None)
        code = Statements(expression.tree, scope.tables, lambda _: False)
        if all(isinstance(node, ast.Name) for node in code.inputs):
            lines += [f"a{n} = points[{'abc'.index(a.id)}, k]" for n, a in enumerate(code.inputs)]
            lines += [f"table0 = tables[{list(scope.tables).index(t.name)}]" for t in code.tables]
            lines += [*code.lines, f"out[{len(expressions)}, k] = {code.result}"]
            expressions.append(expression)
    assert len(expressions) == len(texts) - 10  # cbrt, gamma and Bessel's are left to SciPy
    source = "@exact_kernel\ndef run(points, tables, out):\n for k in range(out.shape[1]):\n  "
    tables = tuple(map(packed, scope.tables.values()))
    found = np.empty((len(expressions), points.shape[1]))
    generated(source + "\n  ".join(lines), HELPERS).run(points, tables, found)
    for expression, values in zip(expressions, found, strict=True):
        text = expression.source
        expected = expression.interpreted(dict(zip("abc", points, strict=True)))
        tolerance = 3e-13 if text in ("a ^ b", "pow(a, b)", "erfc(a)") else 1e-15
        np.testing.assert_allclose(values, expected, tolerance, 1e-307, err_msg=text)


def test_a_loop_serves_any_view_and_any_numbers():
    variables = _block()
    text = "p * exp(-((x - t)^2 + y^2 + z^2) / {}) + where(sin(T) > y, j0(T), linear_hold(T))"
    kernels = set()
    for number, view in enumerate([variables["T"], np.asfortranarray(variables["T"])], 1):
        expression = Expression(text.format(number), _scope(p=2.0 * number), None)
        expected = expression.interpreted(variables)
        for out in (None, np.zeros((30, 28, 52))[..., ::2], np.zeros((1, 30, 28, 26))):
            found = expression.evaluate(variables | {"T": view}, out=out)
            assert out is None or found is out
            assert np.abs(found - expected).max() < 1e-14
        kernels |= {loop.kernel for loop in expression.loops.built.values()}
    assert len(kernels) == 1


def test_a_loop_finds_the_rows_of_any_table():
    scope = _scope()
    rows = scope.tables["step_hold"].x
    drift = np.cumsum(np.random.default_rng(3).normal(0, 0.1, 9000))
    at = np.hstack([drift, rows, rows[::-1], np.nextafter(rows, -9), SPECIAL, rows + 5, -9, -2, 3])
    text = " + ".join(f"{name}(T)" for name in scope.tables) + " + linear_hold(step_hold(T) + T)"
    expression = Expression(text, scope, None)
    for arguments in (at, np.sort(at)):
        found = expression.unchecked({"T": arguments})
        np.testing.assert_allclose(found, expression.interpreted({"T": arguments}), 0, 4e-15)
    assert expression.loops.built


@pytest.mark.parametrize(
    "text",
    [
        "sin(2 * (x - t - z) + y) - cos((y - x * t - z / 3) / 2) * exp(-(y + t - x - z^2))",
        "exp(900 * (z + 1) - 900 * (x + 2) + y * t)",  # its factors are out of range
        "sin(x - t) * cos(y)",
    ],
)
def test_separated_and_hoisted_terms_add_up(text):
    expression, variables = Expression(text, Scope(), None), _block()
    found = np.ones(variables["T"].shape)
    expression.add_to(found, 0.5, variables)
    assert expression.loops.built
    assert np.abs(found - (1 + 0.5 * expression.interpreted(variables))).max() < 1e-14
    with pytest.raises(InputError, match="must be finite"):
        expression.add_to(found, 0.5, variables | {"t": np.nan, "y": variables["y"] * np.nan})


def test_a_branch_of_position_is_kept_only_for_the_same_points():
    expression, variables = Expression("(hypot(x, y, z) < 1) * t", Scope(), None), _block()
    for time in (1.0, 2.0):
        for _ in range(2):
            variables["t"] += time
            np.testing.assert_equal(expression(**variables), expression.interpreted(variables))
        variables["x"] *= 0.5


def test_a_loop_reports_bad_values_and_strays_from_a_table():
    scope, variables = _scope(), _block()
    expression, table = Expression("T + linear_hold(T) + 9", scope, None, "positive"), scope.tables
    for last, stray in ((2.0, None), (7.0, 7.0)):
        for value in (8.0, last):  # only the latest trial counts
            variables["T"][3, 4, 5] = value
            expression.evaluate(variables)
        table["linear_hold"].accept_trials()
        assert table["linear_hold"].stray == stray
    for value in (-20.0, np.nan, np.inf):
        variables["T"][3, 4, 5] = value
        with pytest.raises(InputError, match=f"finite and positive.* at T = {value:g}"):
            expression.evaluate(variables)


def test_the_cache_is_reused_and_its_source_is_never_run(tmp_path):
    script = """if True:
        import sys, numpy as np
        from parpde.case.expression import Expression, Scope
        expression = Expression(f"{sys.argv[1]} * T", Scope(), None)
        expression(T=np.ones(100))
        assert "numba" not in sys.modules
        assert (expression(T=np.ones(50_000)) == float(sys.argv[1])).all()
    """

    def run(factor):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
        subprocess.run([sys.executable, "-c", script, factor], env=environment, check=True)
        return {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}

    first = run("2")
    (source,) = tmp_path.rglob("*.py")
    source.write_text("raise SystemExit(1)")
    assert len(first) == 1
    assert run("3") == first

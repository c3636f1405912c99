import math
import random

import numpy as np
import pytest

import jaxflu as jf
from jaxflu.model.formula import Formula
from jaxflu.model.scope import Scope

VALUES = {"a": 1.5, "b": 0.25, "lambda": 2.0, "β": 3.0, "v": [1, 2, 3], "M": [[1, 2, 0], [0, 1, 4]]}


def value(text):
    return Formula.of(text)(Scope({k: np.array(v, float) for k, v in VALUES.items()}, {}))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -2.25),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("-2^2", -4),
        ("2*a^2/b", 18),
        ("a - b - 1", 0.25),
        ("a/b/2", 3),
        ("lambda*β", 6),
        ("a − b × 2", 1),
        ("1e-2 + .5 + 2.", 2.51),
        ("0 < b < a", 1),
        ("(a > 1) + (b >= 1)", 1),
        ("where(a > 2, 1, v)", [1, 2, 3]),
        ("M @ v", [5, 14]),
        ("M[1, 2] + M[0][1] + v[-1]", 9),
        ("sum(v[1:]) + max(v) + min(a, b, 7)", 8.25),
        ("max(v, 2)", [2, 2, 3]),
        ("[a, 1] * 2", [3, 2]),
        ("cos(pi)", -1),
        ("-7 % 3 + 2*5 % 4", 4),
        ("floor(-a) + floor(v/2)", [-2, -1, -1]),
        ("transpose(M) @ [1, 2]", [1, 4, 8]),
        ("M * [1, 10]", [[1, 2, 0], [0, 10, 40]]),
        ("steps(2, v, [5, 6, 7]) + interp(a, v, [5, 6, 7])", 11.5),
        ("+".join(["b"] * 8000), 2000),
    ],
    ids=lambda text: str(text)[:20],
)
def test_reads_as_on_paper(text, expected):
    np.testing.assert_allclose(value(text), expected)


def random_formula(rng, depth):
    """Text with only the brackets that precedence needs, its value, and how tightly it binds."""
    if depth == 0 or rng.random() < 0.15:
        name = rng.choice(["a", "b", "lambda", "β", "2", "0.5", "3e-1"])
        return name, VALUES.get(name) or float(name), 9

    def operand(needed):
        text, number, binding = random_formula(rng, depth - 1)
        return (text if binding >= needed else f"({text})"), number

    kind = rng.choice(["+", "-", "*", "/", "^", "negate", "call"])
    if kind == "negate":
        text, number = operand(3)
        return f"-{text}", -number, 3
    if kind == "call":
        name, (text, number) = rng.choice(["sin", "cos", "tanh"]), operand(0)
        return f"{name}({text})", getattr(math, name)(number), 9
    binding = {"+": 1, "-": 1, "*": 2, "/": 2, "^": 4}[kind]
    (left, x), (right, y) = operand(5 if kind == "^" else binding), operand(min(binding + 1, 3))
    result = {"+": x.__add__, "-": x.__sub__, "*": x.__mul__, "/": x.__truediv__}.get(kind)
    symbol = rng.choice(["^", "**"]) if kind == "^" else f" {kind} "
    return left + symbol + right, result(y) if result else math.pow(x, y), binding


def test_random_formulas_match_the_trees_they_were_printed_from():
    rng, compared = random.Random(0), 0
    for _ in range(2000):
        try:
            text, expected, _ = random_formula(rng, 4)
        except (ValueError, ArithmeticError):
            continue
        assert value(text) == pytest.approx(expected, rel=1e-6, abs=1e-9), text
        compared += 1
    assert compared > 1500


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("2a", r"needs '\*'"),
        ("(a", r"expected '\)'"),
        ("a +", "found the end"),
        ("a = 1", "'=='"),
        ("lamda", "Did you mean 'lambda'"),
        ("expp(a)", "Did you mean 'exp'"),
        ("where(a, b)", "takes 3"),
        ("sum(v, 0)", "name of an axis"),
        ("sum(v, age)", "unknown axis"),
        ("steps(a, [1, 3, 2], v)", "out of order: 3 is followed by 2"),
        ("interp(a, [1, 1, 2], v)", "out of order"),
        ("interp(a, [1, 2], v)", "mismatched shapes"),
        ("v[3]", "out of range"),
        ("v[1:9]", "out of range"),
        ("a[0]", "too many indices"),
        ("v + [1, 2]", "mismatched shapes"),
        ("v @ M", "mismatched shapes"),
        ("__import__('os').getcwd()", "unknown function"),
        ("a.real", "expected an operator"),
        ("(" * 500 + "a" + ")" * 500, "nested deeper"),
        ("-" * 500 + "a", "nested deeper"),
        ("a+" * 60_000 + "a", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_name_their_fault(text, message):
    with pytest.raises(jf.InputError, match=message):
        value(text)

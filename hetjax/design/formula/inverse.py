"""Undoing the transformation of a response, such as log(y + 1) or sqrt(y)."""

import ast
import math
from typing import Any

import numpy as np

from hetjax.design.formula import code
from hetjax.design.formula.parsing import Formula

Steps = tuple[tuple[str, float], ...]
"""Operations to apply in turn: "add", "multiply", "power", "at least" or "at most" with that
number; or a function such as "exp" or "expit", which ignores it."""

_EXP = ("exp", 0.0)
_FUNCTIONS: dict[str, Steps] = {
    "I": (),
    "log": (_EXP,),
    "log1p": (_EXP, ("add", -1.0)),
    "log2": (("multiply", math.log(2)), _EXP),
    "log10": (("multiply", math.log(10)), _EXP),
    "sqrt": (("power", 2.0),),
    "cbrt": (("power", 3.0),),
    "exp": (("log", 0.0),),
    "reciprocal": (("power", -1.0),),
    "arcsin": (("sin", 0.0),),
    "asin": (("sin", 0.0),),
    "logit": (("expit", 0.0),),
}
_ARITHMETIC: Any = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
}


def _number(node: ast.AST, formula: Formula) -> float:
    """The value of a constant expression."""
    if isinstance(node, ast.BinOp):
        sides = (_number(side, formula) for side in (node.left, node.right))
        return float(_ARITHMETIC[type(node.op)](*sides))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return -_number(node.operand, formula)
    return float(formula.scope[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node))


def _inner(node: ast.AST) -> ast.AST | None:
    """What a node transforms; None if it is a column, or joins several."""
    reading = [child for child in ast.iter_child_nodes(node) if code.columns_in(child)]
    return reading[0] if len(reading) == 1 else None


def untransformed(formula: Formula) -> str:
    """What the response is a transformation of: a column, or something made of several."""
    if len(formula.response_columns) == 1:
        return formula.response_columns[0]
    node: ast.AST = formula.code(formula.response).tree
    while inner := _inner(node):
        node = inner
    return code.shown(node)


def _undone(node: Any, formula: Formula) -> Steps:
    if _inner(node) is None:
        return ()
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        name = (code.function_of(node) or "").rpartition(".")[2].removeprefix("R ")
        return _FUNCTIONS[name] + _undone(node.args[0], formula)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return (("multiply", -1.0), *_undone(node.operand, formula))
    left = bool(code.columns_in(node.left))
    inner, other = (node.left, node.right) if left else (node.right, node.left)
    number = _number(other, formula)
    steps: dict[tuple[type, bool], Any] = {
        (ast.Add, left): [("add", -number)],
        (ast.Sub, True): [("add", number)],
        (ast.Sub, False): [("add", -number), ("multiply", -1.0)],
        (ast.Mult, left): [("multiply", 1 / number)],
        (ast.Div, True): [("multiply", number)],
        (ast.Div, False): [("multiply", 1 / number), ("power", -1.0)],
        (ast.Pow, True): [("power", 1 / number)],
        (ast.BitXor, True): [("power", 1 / number)],
    }
    return (*steps[type(node.op), left], *_undone(inner, formula))


def applied(steps: Steps, values: Any, xp: Any = np) -> Any:
    """`values` after these steps, by the array library `xp`."""
    for name, number in steps:
        if name == "power":
            values = values ** (int(number) if number % 1 == 0 else number)
        elif name in ("at least", "at most"):
            beyond = values.real < number if name == "at least" else values.real > number
            values = xp.where(beyond, number, values)
        elif name == "expit":
            values = 1 / (1 + xp.exp(-values))
        elif name == "ndtr":
            from scipy.special import ndtr

            values = ndtr(values)
        else:
            values = getattr(xp, name)(values, *[number] * (name in ("add", "multiply")))
    return values


def confined(steps: Steps, sample: np.ndarray) -> Steps:
    """These steps, stopping short of any turning point or pole, on the side of a `sample`."""
    result: list[tuple[str, float]] = []
    for name, number in steps:
        if name == "sin":
            result += [("at least", -np.pi / 2), ("at most", np.pi / 2)]
        elif name == "log" or (name == "power" and (number < 0 or number % 2 != 1)):
            result += [("at least", 0.0)] * bool(sample.min() >= 0)
            result += [("at most", -0.0)] * bool(sample.max() < 0)
        result.append((name, number))
        sample = applied(((name, number),), sample)
    return tuple(result)


def is_entire(steps: Steps) -> bool:
    """Whether they are finite and smooth for every number, as an average over a normal needs."""
    return all(op != "log" and (op != "power" or (n > 0 and n % 1 == 0)) for op, n in steps)


def inverse(formula: Formula, column: Any, response: np.ndarray) -> Steps | None:
    """The steps from a `response` back to the `column` that it was computed from, which is None
    if there are several. The result is None if no steps can be found."""
    factor, candidates = formula.response, list[Steps]()
    if factor is None or factor not in formula.in_python(response=True):
        return ()
    try:
        if column is None:
            return _undone(formula.code(factor).tree, formula)
        original = np.asarray(column, float)
        slope = np.cov(original, response)[0, 1] / max(np.var(response, ddof=1), 1e-300)
        candidates.append((("multiply", slope), ("add", original.mean() - slope * response.mean())))
        candidates.insert(0, _undone(formula.code(factor).tree, formula))
    except (AttributeError, KeyError, TypeError, ValueError, ZeroDivisionError):
        pass  # it has some other form
    with np.errstate(all="ignore"):
        for steps in candidates:
            if np.allclose(applied(steps, response), original, 1e-6, 1e-9 * np.ptp(original)):
                return steps
    return None

"""Parsing a formula within limits, and finding what each name in it refers to."""

import ast
import builtins
import copy
import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Term, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from hetjax.design import limits, traps
from hetjax.design.bars import Bar, split_bars
from hetjax.errors import InputError, suggestion

_FROM_R = {
    "offset": "Use the offset= argument.",
    "factor": "Write C(...) for a factor.",
    "ns": "A natural spline is cr(x, df=...).",
    "s": "Penalised smooths are not supported; a spline is bs(x, df=...).",
    "cbind": "Make the successes the response, and give their totals as trials=.",
}

FUNCTIONS: dict[str, Any] = {
    **TRANSFORMS,
    **{name: getattr(np, name) for name in ("sqrt", "log1p", "expm1", "sin", "cos", "tan")},
    "exp10": lambda x: np.power(10.0, x),
}
"""What every formula can call. The caller's names never shadow these."""

_PARSER = DefaultFormulaParser()


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        text: As the user wrote it.
        response: Its left side, if it has one.
        terms: Its right side.
        columns: The data columns that the right side reads.
        response_columns: Those that the left side reads.
        labels: The columns that appear inside `C(...)`.
        scope: Constants and functions taken from the caller, as they were at the time.
        random: Its bar terms, which `terms` and `columns` leave out.
        removed: The names after a minus. They are not read, so a saved fit may lack them.
    """

    text: str
    response: Factor | None
    terms: SimpleFormula
    columns: tuple[str, ...]
    response_columns: tuple[str, ...]
    labels: frozenset[str]
    scope: dict[str, Any]
    random: tuple["RandomTerm", ...] = ()
    removed: tuple[str, ...] = ()


class RandomTerm(NamedTuple):
    """Effects for each level of one grouping factor. `(x | a/b)` makes two such terms.

    Attributes:
        text: For messages.
        effects: What is left of the bar.
        groups: What is right of it.
        group: The term of `groups` that this one is for.
        correlated: False for a double bar.
        design: The key of the formula that it is in.
    """

    text: str
    effects: Formula
    groups: Formula
    group: Term
    correlated: bool
    design: str = "X"


def factors_of(terms: Iterable[Any]) -> list[Factor]:
    """The distinct factors of some terms, without numeric literals."""
    found = {factor.expr: factor for term in terms for factor in term.factors}
    return [f for f in found.values() if f.eval_method is not Factor.EvalMethod.LITERAL]


def python_tree(factor: Factor) -> tuple[ast.Expression, dict[str, str]]:
    """A Python factor's syntax tree, and the names that stand in it for backticked ones."""
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval"), aliases


def _written(factor: Factor) -> str:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    literal = factor.eval_method is Factor.EvalMethod.LITERAL
    bare = literal or isinstance(python_tree(factor)[0].body, ast.Call)
    return factor.expr if bare else f"{{{factor.expr}}}"


def rewritten(formula: Formula, terms: Sequence[Term]) -> str:
    """The text of a formula with only some of its `terms`, and all its random effects."""
    parts = [":".join(map(_written, term.factors)) for term in terms if factors_of([term])]
    intercept = len(parts) < len(terms)
    parts = (["0"] if not intercept else [] if parts else ["1"]) + parts
    parts += dict.fromkeys(term.text for term in formula.random)
    left = "" if formula.response is None else f"{_written(formula.response)} "
    return f"{left}~ {' + '.join(parts)}"


def _count_terms(node: Any, available: int) -> int:
    """An upper bound on the terms that a syntax tree expands to, found without expanding it."""
    counts: dict[int, int] = {}
    for item in reversed(traps.nodes(node)):
        count = 1
        if isinstance(item, ASTNode):
            symbol, sizes = item.operator.symbol, [counts[id(arg)] for arg in item.args]
            if symbol in ("**", "^"):
                power = str(getattr(item.args[1], "token", ""))
                if not power.isdecimal() or not 1 <= int(power) <= limits.INTERACTION_ORDER:
                    raise InputError(
                        f"a power of terms must be from 1 to {limits.INTERACTION_ORDER}; for a "
                        "power of a number write I(x**2)"
                    )
                count = sum(math.comb(sizes[0], k + 1) for k in range(int(power)))
                if sizes[0] ** int(power) > limits.EXPANSION_STEPS:
                    raise InputError(
                        f"it takes over {limits.EXPANSION_STEPS:,} products to expand, which is "
                        "the limit"
                    )
            elif symbol == "-":
                count = sizes[0]
            elif symbol == ".":
                count = available
            else:
                count = (symbol != ":") * sum(sizes) + (symbol in "*:") * math.prod(sizes)
        if count > limits.TERMS:
            raise InputError(f"it expands to over {limits.TERMS:,} terms, which is the limit")
        counts[id(item)] = count
    return counts[id(node)]


@functools.lru_cache(maxsize=256)
def _split(text: str, available: tuple[str, ...]) -> tuple[Any, SimpleFormula, list[str]]:
    """The terms on the left of a formula, or None; those on its right; and the names that it
    removes. They are shared."""
    if any(t.kind is Token.Kind.OPERATOR and "|" in t.token for t in tokenize(text)):
        raise InputError("a '|' belongs in a term of its own in brackets, as in y ~ x + (1 | g)")
    context = {"__formulaic_variables_available__": list(available)}
    tree = _PARSER.get_ast(text, context=dict(context))
    _count_terms(tree, len(available))
    traps.check_algebra(text, tree)
    parts: Any = _PARSER.get_terms(text, context=context)
    left, right = (parts.lhs, parts.rhs) if hasattr(parts, "lhs") else (None, parts.root)
    if any(len(term.factors) > limits.INTERACTION_ORDER for term in right):
        raise InputError(f"an interaction has over {limits.INTERACTION_ORDER} factors, the limit")
    return left, SimpleFormula(right), traps.removed_names(tree)


class _Names:
    """Sorts the names in factors into columns, built-in functions and the caller's own."""

    def __init__(self, columns: Sequence[str], scope: Mapping[str, Any], rows: int) -> None:
        self.available, self.caller, self.rows = columns, scope, rows
        self.labels: set[str] = set()
        self.scope: dict[str, Any] = {}

    def _unknown(self, name: str) -> InputError:
        hint = suggestion(name, self.available)
        spaced = [c for c in self.available if not c.isidentifier() and name in re.split(r"\W", c)]
        if spaced:
            hint = f"Write the column {spaced[0]!r} in backticks: `{spaced[0]}`."
        return InputError(f"The data have no column {name!r}. {hint}")

    def _from_caller(self, name: str, called: bool) -> None:
        if name not in self.caller:
            if hasattr(builtins, name):
                return
            if not called:
                raise self._unknown(name)
            hint = _FROM_R.get(name) or suggestion(name, FUNCTIONS)
            raise InputError(f"The formula calls {name!r}, which is not defined. {hint}")
        value = self.caller[name]
        if callable(value) or isinstance(value, ModuleType):
            self.scope[name] = value
        elif (
            isinstance(value, Sized)
            and getattr(value, "ndim", None) != 0
            and len(value) == self.rows
        ):
            raise InputError(
                f"{self._unknown(name)} Values that vary by row must be in the data, not in "
                "variables outside it."
            )
        else:
            self.scope[name] = copy.deepcopy(value)

    def columns_of(self, factor: Factor) -> list[str]:
        """The columns that a factor reads."""
        if factor.eval_method is Factor.EvalMethod.LOOKUP:
            if factor.expr not in self.available:
                raise self._unknown(factor.expr)
            return [factor.expr]
        tree, aliases = python_tree(factor)
        nodes = list(ast.walk(tree))
        calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
        called = {id(call.func) for call in calls}
        labelled = {id(n) for c in calls if ast.unparse(c.func) == "C" for n in ast.walk(c)}
        local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        local |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        quoted = {id(c.args[0]) for c in calls if ast.unparse(c.func) == "Q" and c.args}
        found = []
        for node in nodes:
            if id(node) in quoted and isinstance(node, ast.Constant):
                name = str(node.value)
            elif isinstance(node, ast.Name) and node.id not in local:
                name = aliases.get(node.id, node.id)
            else:
                continue
            if name in self.available and id(node) not in called:
                found.append(name)
                if id(node) in labelled:
                    self.labels.add(name)
            elif name not in FUNCTIONS:
                self._from_caller(name, id(node) in called)
        return found


def parse(
    text: Any,
    columns: Sequence[str],
    scope: Mapping[str, Any],
    rows: int,
    *,
    response: bool,
    taken: Iterable[str] = (),
) -> Formula:
    """Parse `text` against the data's `columns` and the caller's `scope`.

    Args:
        text: The formula.
        columns: The data's column names.
        scope: The caller's variables, which supply constants and functions only.
        rows: The data's row count.
        response: Whether the formula must have a left side, or must not.
        taken: Columns with another role, which "." leaves out.
    """
    example = '"y ~ x"' if response else '"~ x"'
    if not isinstance(text, str) or not text.strip():
        raise InputError(f"Expected a formula such as {example}; got {text!r}.")
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"The formula has {len(text):,} characters; the limit is {limits.FORMULA_CHARACTERS:,}."
        )
    shown = repr(text if len(text) <= 200 else text[:200] + "...")
    names = _Names(columns, scope, rows)
    try:
        fixed, bars = split_bars(text)
        random = [term for bar in bars for term in _random_terms(bar, columns, scope, rows)]
        taken = {*taken, *(name for term in random for name in term.groups.columns)}
        left, right, removed = _split(fixed, tuple(name for name in columns if name not in taken))
        outcome = factors_of(left or ())
        for factor in outcome + factors_of(right):
            if factor.eval_method is Factor.EvalMethod.PYTHON:
                python_tree(factor)
    except Exception as error:  # formulaic lets many kinds of exception through
        reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        spaced = [c for c in columns if not c.isidentifier() and c in text and f"`{c}`" not in text]
        hint = f" Write the column {spaced[0]!r} in backticks: `{spaced[0]}`." if spaced else ""
        reason += "" if reason.endswith("?") else "."
        raise InputError(f"The formula {shown} cannot be used: {reason}{hint}") from None
    if (left is not None) != response:
        need = "needs a response on the left of '~'" if response else "must have no left side"
        raise InputError(f"The formula {shown} {need}, as in {example}.")
    if response and (len(outcome) != 1 or [len(term.factors) for term in left] != [1]):
        raise InputError(
            f"The formula {shown} must have one response. Put any arithmetic inside I(...)."
        )

    def read(factors: list[Factor]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in factors for name in names.columns_of(f)))

    on_left = read(outcome)
    if "." in fixed:  # formulaic misses the columns of a response such as scale(y)
        right = _split(fixed, tuple(name for name in columns if name not in {*taken, *on_left}))[1]
    on_right = read(factors_of(right))
    first = outcome[0] if response else None
    labels = frozenset(names.labels)
    return Formula(
        text, first, right, on_right, on_left, labels, names.scope, tuple(random), tuple(removed)
    )


def _random_terms(
    bar: Bar, columns: Sequence[str], scope: Mapping[str, Any], rows: int
) -> list[RandomTerm]:
    text = bar.text
    effects = parse(f"~ {bar.effects}", columns, scope, rows, response=False)
    groups = parse(f"~ 0 + {bar.groups}", columns, scope, rows, response=False)
    if effects.random or groups.random:
        raise InputError(f"{text} has another term with a bar inside it")
    if not groups.columns or not all(factors_of([term]) for term in groups.terms):
        raise InputError(f"{text} needs a grouping factor right of its bar")
    return [RandomTerm(text, effects, groups, term, bar.correlated) for term in groups.terms]

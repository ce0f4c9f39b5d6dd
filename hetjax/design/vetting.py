"""What a formula from a file may do. Nothing here evaluates it.

It may use columns, constants, arithmetic and the functions listed below. Any other name must be
handed over by whoever loads the file.
"""

import ast
import builtins
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from formulaic.parser.types import Factor

from hetjax.design.formula import FUNCTIONS, Formula, factors_of, parse, python_tree
from hetjax.errors import InputError

_ELEMENTWISE = "abs cos exp exp2 expm1 log log10 log1p log2 sin sqrt tan"
_NUMPY = """arccos arcsin arctan cbrt ceil clip cosh e floor inf max maximum mean median min minimum
nan pi power round sign sinh square std tanh where"""
ALLOWED = frozenset(
    [
        *"C I Q bs cc center cr cs exp10 float hashed int poly scale standardize".split(),  # noqa: SIM905
        *("Diff", "Helmert", "Poly", "Sum", "Treatment"),
        *(f"contr.{name}" for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")),
        *_ELEMENTWISE.split(),
        *(f"np.{name}" for name in f"{_ELEMENTWISE} {_NUMPY}".split()),
    ]
)
METHODS = frozenset(
    ("abs", "astype", "clip", "isin", "max", "mean", "median", "min", "round", "std")
)

_SYNTAX = (
    *(ast.BinOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.UnaryOp),
    *(ast.Constant, ast.Dict, ast.List, ast.Slice, ast.Subscript, ast.Tuple),
    *(ast.boolop, ast.cmpop, ast.operator, ast.unaryop, ast.Load, ast.keyword),
)


class _Everything(defaultdict[str, Any]):
    """A scope in which every name is a function, so that parsing refuses none."""

    def __contains__(self, name: object) -> bool:
        return True


def parts_of(formula: Formula) -> list[Formula]:
    """A formula, and both sides of its bar terms."""
    return [formula, *(side for term in formula.random for side in (term.effects, term.groups))]


def _dotted(node: ast.AST) -> list[str] | None:
    if isinstance(node, ast.Attribute):
        return None if (head := _dotted(node.value)) is None else [*head, node.attr]
    return [node.id] if isinstance(node, ast.Name) else None


def _outside_names(factor: Factor, data: Collection[str]) -> Iterator[str]:
    tree, aliases = python_tree(factor)
    pending: list[tuple[ast.AST, bool]] = [(tree.body, False)]
    for node, called in pending:
        path = _dotted(node) or [""]
        root = aliases.get(path[0], path[0])
        disguised = root != path[0] and (root not in data or hasattr(builtins, path[0]))
        if isinstance(node, ast.Call) and not called:
            pending += [(node.func, True), *((each, False) for each in node.args + node.keywords)]
        elif root and (root not in data or (called and len(path) == 1)) and root == path[0]:
            yield ".".join(path)
        elif isinstance(node, ast.Attribute) and called and node.attr in METHODS:
            pending.append((node.value, False))
        elif isinstance(node, _SYNTAX) and not called:
            pending += [(child, False) for child in ast.iter_child_nodes(node)]
        elif not isinstance(node, ast.Name) or called or disguised:
            raise InputError(
                f"The term {factor.expr!r} uses {ast.unparse(node)!r}, which a saved formula may "
                "not. Compute it as a column, or move it into a function."
            )


def foreign_names(
    text: str, columns: Sequence[str], constants: Collection[str], response: bool
) -> set[str]:
    """The functions that a formula names beyond `ALLOWED`, with any dots.

    Raises:
        InputError: If it has a lambda, a comprehension, or an attribute that is not in `METHODS`.
    """
    formula = parse(text, columns, _Everything(lambda: print), -1, response=response)
    factors = [f for part in parts_of(formula) for f in (part.response, *factors_of(part.terms))]
    python = [f for f in factors if f is not None and f.eval_method is Factor.EvalMethod.PYTHON]
    # A stored constant gives way to a built-in name, so it cannot vouch for one.
    data = {*columns, *(name for name in constants if name not in FUNCTIONS)}
    return {name for factor in python for name in _outside_names(factor, data)} - ALLOWED

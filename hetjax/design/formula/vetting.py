"""An allow-list for the code in a formula loaded from a file. Nothing here evaluates it.

It may use columns, constants, arithmetic and the functions listed below. Any other name must be
handed over by whoever loads the file.
"""

import ast
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from hetjax.design.formula.code import dotted, shown
from hetjax.design.formula.functions import FUNCTIONS, R_FUNCTIONS
from hetjax.design.formula.parsing import parse
from hetjax.design.formula.variables import sides
from hetjax.errors import InputError

_ELEMENTWISE = "abs cos exp exp2 expm1 log log10 log1p log2 sin sqrt tan"
_NUMPY = """arccos arcsin arctan cbrt ceil clip cosh e floor inf max maximum mean median min minimum
nan pi power round sign sinh square std tanh where"""
ALLOWED = frozenset(
    [
        *"C I Q bs cc center cr cs exp10 float hashed int lag poly scale standardize".split(),  # noqa: SIM905
        *R_FUNCTIONS,
        *("Diff", "Helmert", "Poly", "Sum", "Treatment"),
        *(f"contr.{name}" for name in ("SAS", "diff", "helmert", "poly", "sum", "treatment")),
        *_ELEMENTWISE.split(),
        *(f"np.{name}" for name in f"{_ELEMENTWISE} {_NUMPY}".split()),
    ]
)
_METHODS = "abs astype clip cumsum diff isin map max mean median min quantile round shift std sum"
METHODS = frozenset(_METHODS.split())

_SYNTAX = (
    *(ast.BinOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.UnaryOp),
    *(ast.Constant, ast.Dict, ast.List, ast.Slice, ast.Subscript, ast.Tuple),
    *(ast.boolop, ast.cmpop, ast.operator, ast.unaryop, ast.Load, ast.keyword),
)


class _Everything(defaultdict[str, Any]):
    """A scope in which every name is a function, so that parsing refuses none."""

    def __contains__(self, name: object) -> bool:
        return True


def _outside_names(name: str, tree: ast.expr, constants: Collection[str]) -> Iterator[str]:
    pending: list[tuple[ast.AST, bool]] = [(tree, False)]
    for node, called in pending:
        path = dotted(node) or ""
        root = path.partition(".")[0]
        is_data = root.startswith("`") or (root in constants and not (called and root == path))
        if isinstance(node, ast.Call) and not called:
            pending += [(node.func, True), *((each, False) for each in node.args + node.keywords)]
        elif root and not is_data:
            yield path.removeprefix("R ")
        elif isinstance(node, ast.Attribute) and called and node.attr in METHODS:
            pending.append((node.value, False))
        elif isinstance(node, _SYNTAX) and not called:
            pending += [(child, False) for child in ast.iter_child_nodes(node)]
        elif not isinstance(node, ast.Name) or called:
            raise InputError(
                f"The term {name!r} uses {shown(node)!r}, which a saved formula may not. Compute "
                "it as a column, or move it into a function."
            )


def foreign_names(
    text: str, columns: Sequence[str], constants: Collection[str], response: bool
) -> set[str]:
    """The functions that a formula names beyond `ALLOWED`, with any dots.

    Raises:
        InputError: If it has a lambda, a comprehension, or an attribute that is not in `METHODS`.
    """
    formula = parse(text, columns, _Everything(lambda: print), -1, response=response)
    # A stored constant gives way to a built-in name, so it cannot vouch for one.
    constants = {name for name in constants if name not in FUNCTIONS}
    codes = ((f.expr, part.code(f)) for part in sides([formula]) for f in part.in_python(True))
    names = {name for text, code in codes for name in _outside_names(text, code.tree, constants)}
    return names - ALLOWED

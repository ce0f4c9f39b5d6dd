"""Checks for formulas that would silently mean something other than they seem to, or do in R."""

import ast
import re
from collections.abc import Collection, Iterable
from typing import Any

from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Token

from hetjax.errors import InputError, warn

_CONDITIONS = ("R %in%", "isin", "between", "isna", "notna")


def nodes(tree: Any) -> list[Any]:
    """The nodes of a formula's syntax tree, with each before its arguments."""
    order = [tree]
    for parent in order:
        order.extend(parent.args if isinstance(parent, ASTNode) else ())
    return order


def check_algebra(text: str, tree: Any) -> None:
    """Refuse what the algebra of terms would discard or add without a word."""
    for node in nodes(tree):
        symbol, args = (node.operator.symbol, node.args) if isinstance(node, ASTNode) else ("", [])
        if symbol == "~" and len(args) == 2 and isinstance(args[0], ASTNode):
            raise InputError("it must have one response. Put any arithmetic inside I(...)")
        if symbol in ("**", "^") and isinstance(args[0], Token):
            raise InputError("a power of one term is that term; for its square write I(x**2)")
    depth, last = 0, ""
    for token in tokenize(text):
        depth += (token.token == "(") - (token.token == ")")
        removes = token.token == "0" or (last.endswith("-") and token.token == "1")
        if depth and removes and token.kind is Token.Kind.VALUE:
            raise InputError("the intercept can be removed only outside brackets")
        last = token.token


def removed_names(tree: Any) -> list[str]:
    """The names after a minus, which leave no trace in the terms even if misspelt."""
    minus = [n for n in nodes(tree) if isinstance(n, ASTNode) and n.operator.symbol == "-"]
    tokens = (each for node in minus for each in nodes(node.args[-1]) if isinstance(each, Token))
    return [token.token for token in tokens if token.kind is Token.Kind.NAME]


def check_sums(name: str, tree: ast.AST, booleans: Collection[str]) -> None:
    """Refuse a Python term that adds conditions, which to NumPy is their "or", or whose & or |
    takes a side of a comparison."""

    def is_condition(node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.Mult):
            return is_condition(node.left) and is_condition(node.right)
        if isinstance(node, ast.UnaryOp):
            return is_condition(node.operand)
        if isinstance(node, ast.Call):
            return getattr(node.func, "attr", getattr(node.func, "id", "")) in _CONDITIONS
        return isinstance(node, ast.Compare) or (isinstance(node, ast.Name) and node.id in booleans)

    for node in ast.walk(tree):
        added = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add)
        if added and is_condition(node.left) and is_condition(node.right):  # type: ignore[attr-defined]
            raise InputError(
                f"The term {name!r} adds two conditions, which does not count them. Write "
                "1 * a + b for their count, or a | b for either."
            )
        for side in [node.left, *node.comparators] if isinstance(node, ast.Compare) else ():
            joins = isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
            if joins and is_condition(side.left) != is_condition(side.right):  # type: ignore[attr-defined]
                raise InputError(
                    f"In the term {name!r} Python joins by & or | before it compares. Put each "
                    "comparison in brackets, as in (a > 0) & (b > 0)."
                )


def check_carets(text: str) -> None:
    """Warn if Python could read a caret beside a number, which was probably meant as a power."""
    if re.search(r"\^[\s(-]*\d", text):
        warn(
            f"In {text!r} the caret joins whole numbers or conditions, so it is Python's "
            '"exclusive or". Write ** for a power.'
        )


def as_factors(
    terms: Iterable[frozenset[str]], booleans: Iterable[str], factors: Iterable[str]
) -> frozenset[str]:
    """The Boolean terms that give the same model as a factor would. Others may draw a warning."""
    terms, alike = set(terms), set()
    spanned = any(frozenset([name]) in terms for name in factors)  # the intercept, if it is absent
    for name in booleans:
        lacking = {term - {name} for term in terms} - terms
        if not lacking:
            alike.add(name)
        elif any(lacking) or not spanned:
            warn(
                f"The term {name!r} is Boolean, and counts as 0 or 1, so rows where it is false "
                f"have no effect of their own. Write C({name}) to give them one, as R does, or "
                f"I(1 * {name}) to keep this model."
            )
    return frozenset(alike)

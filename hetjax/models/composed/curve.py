"""`Curve`: a nonlinear mean, written as an expression in parameters and columns."""

import ast
import functools
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hetjax.engine.derivatives.forward import differentiable
from hetjax.engine.runtime.user_functions import call_user
from hetjax.errors import InputError, listing, suggestion

_OF_NUMPY = """abs arctan cos cosh exp expm1 log log10 log1p log2 logaddexp maximum minimum pi sin
sinh sqrt tan tanh where"""
_ALIASES = {"atan": "arctan", "ifelse": "where", "pmax": "maximum", "pmin": "minimum"}
_KNOWN: dict[str, Any] = {
    **{name: getattr(jnp, name) for name in _OF_NUMPY.split()},
    **{alias: getattr(jnp, name) for alias, name in _ALIASES.items()},
    **dict.fromkeys(["expit", "plogis"], jax.nn.sigmoid),
    "pnorm": lambda z: jax.lax.erfc(-z / np.sqrt(2.0)) / 2,
    "I": lambda value: value,
}
"""The names that an expression may use without defining them."""

_QUOTED = re.compile("`([^`]*)`")


def _power(base: Any, exponent: Any) -> Any:
    """A power that has derivatives where its base is exactly zero, as a dose often is."""
    if isinstance(exponent, int):
        return base**exponent
    limit = jax.lax.stop_gradient(0.0**exponent)
    return jnp.where(base == 0, limit, jnp.where(base == 0, 1.0, base) ** exponent)


class _Rewritten(ast.NodeTransformer):
    """An expression whose values are looked up in `value`, and whose functions in `function`."""

    def __init__(self, quoted: list[str]) -> None:
        self.quoted, self.values, self.functions = quoted, list[str](), list[str]()

    def _looked_up(self, table: str, names: list[str], name: str) -> ast.expr:
        names.append(self.quoted[int(name[7:])] if name.startswith("_quoted") else name)
        return ast.Subscript(ast.Name(table, ast.Load()), ast.Constant(names[-1]), ast.Load())

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self._looked_up("value", self.values, node.id)

    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        return self._looked_up("value", self.values, ast.unparse(node))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = self._looked_up("function", self.functions, ast.unparse(node.func))
        return ast.Call(function, [*map(self.visit, node.args)], [*map(self.visit, node.keywords)])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        left, right = self.visit(node.left), self.visit(node.right)
        if isinstance(node.op, ast.Pow):
            return ast.Call(ast.Name("power", ast.Load()), [left, right], [])
        return ast.BinOp(left, node.op, right)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        plain = ast.Expression, ast.UnaryOp, ast.unaryop, ast.Compare, ast.cmpop, ast.keyword
        number = isinstance(node, ast.Constant) and isinstance(node.value, int | float)
        if not (number or isinstance(node, (*plain, ast.Tuple, ast.Subscript, ast.Load))):
            raise SyntaxError(f"{ast.unparse(node)!r} is not arithmetic")
        return super().generic_visit(node)


@functools.lru_cache
def _parsed(text: str) -> tuple[Any, tuple[str, ...], tuple[str, ...]]:
    """An expression's code, the names of the values that it reads, and those of its functions."""
    rewriter = _Rewritten(quoted := _QUOTED.findall(text))
    source = _QUOTED.sub(lambda match: f"_quoted{quoted.index(match[1])}", text).replace("^", "**")
    try:
        tree = rewriter.visit(ast.parse(f"({source})", mode="eval"))
    except SyntaxError as error:
        raise InputError(f"The mean {text!r} cannot be read: {error.msg}.") from None
    code = compile(ast.fix_missing_locations(tree), "<mean>", "eval")
    return code, tuple(dict.fromkeys(rewriter.values)), tuple(dict.fromkeys(rewriter.functions))


def _known(name: str) -> Any:
    return _KNOWN.get(re.sub(r"^(np|numpy|jnp|math)\.", "", name))


class Borrowed:
    """What an expression takes from its caller, by name. Compiled code is cached by the identity of
    this record, so a new model sees what those functions now close over."""

    def __init__(self, names: Collection[str], scope: Mapping[str, Any], hints: list[str]) -> None:
        self.found: dict[str, Any] = {}
        for name in names:
            first, *rest = name.split(".")
            try:
                owner = jnp if rest and first in ("np", "numpy", "jnp") else scope[first]
                self.found[name] = functools.reduce(getattr, rest, owner)
            except (KeyError, AttributeError):
                raise InputError(
                    f"The mean uses {name!r}, which is not a column, a key of `nonlinear` or one "
                    f"of your variables. {suggestion(name, hints)}"
                ) from None


@dataclass(frozen=True)
class Curve:
    """One row's mean, as the expression `text` in some `parameters` and `columns`."""

    text: str
    parameters: tuple[str, ...]
    columns: tuple[str, ...]
    borrowed: Borrowed | None

    @classmethod
    def of(
        cls, text: str, parameters: list[str], available: list[str], scope: Mapping[str, Any]
    ) -> "Curve":
        """A name stands for a parameter, else an `available` column, else something in `scope`."""
        _, values, functions = _parsed(text := text.strip())
        if unused := [name for name in parameters if name not in values]:
            raise InputError(f"nonlinear names {listing(unused)}, which {text!r} does not use.")
        columns = [name for name in values if name in available and name not in parameters]
        others = [name for name in values if name not in (*parameters, *columns)] + [*functions]
        others = [name for name in others if _known(name) is None]
        borrowed = Borrowed(others, scope, parameters + available) if others else None
        return cls(text, tuple(parameters), tuple(columns), borrowed)

    @property
    def sources(self) -> dict[str, str]:
        """Its columns, by their keys in a model's data."""
        return {f"column_{name}": name for name in self.columns}

    def __call__(self, parameters: list[Array], data: Mapping[str, Any]) -> Array:
        """Every row's mean, from the values of the `parameters` in each."""
        code, values, functions = _parsed(self.text)
        outer = {name: _known(name) for name in values + functions}
        outer |= self.borrowed.found if self.borrowed else {}

        def one(*own: Array) -> Array:
            value = outer | dict(zip(self.parameters + self.columns, own, strict=True))
            names = {"value": value, "function": outer, "power": _power}
            mean = jnp.asarray(call_user("mean", eval, code, names), float)
            if mean.size != 1:
                raise InputError(
                    f"The mean must be one number for a row, but {self.text!r} has shape "
                    f"{mean.shape}. Whatever varies by row must be a column of the data."
                )
            return mean.reshape(())

        columns = [data[key] for key in self.sources]
        if self.borrowed is None:
            return jax.vmap(one)(*parameters, *columns)
        tables = [
            jnp.array(own, float).reshape(-1, len(data["X"])).T for own in (parameters, columns)
        ]
        row = differentiable(lambda a, b: one(*a, *b)[None], *(table[0] for table in tables))
        return jax.vmap(row)(*tables)[:, 0]

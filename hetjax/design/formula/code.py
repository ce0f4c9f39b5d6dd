"""Parsing the Python code in a formula: its spelling, names and parts. Nothing here runs it.

In the trees made here a column is a name in backticks, so it can clash with no function.
"""

import ast
import copy
import functools
import keyword
import re
import unicodedata
from collections.abc import Collection, Iterator
from types import CodeType
from typing import NamedTuple

import numpy as np

from hetjax.design.formula.functions import FUNCTIONS, R_FUNCTIONS, SMOOTHS

_TOKEN = re.compile(
    r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|%in%|\^|[&|]|!(?!=)|(?P<name>(?<![\w.])[^\W\d][\w.]*)"""
)
_IN = " ** _in_ ** "
"""Python's spelling of %in%, with much the same precedence."""

_RANGE = re.compile(r"%in%\s*(\d{1,4}):(\d{1,4})(?![\d.])")
_LOGIC = {"&": " and ", "|": " or ", "!": " not "}
"""Stand-ins that bind less tightly than a comparison, as R's operators do."""

_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)
_OPERATORS = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Name, ast.Constant, ast.List, ast.Tuple)


def _is_plain(name: str) -> bool:
    """Whether Python reads this name as it stands."""
    legal = name.isidentifier() and not keyword.iskeyword(name)
    return legal and unicodedata.is_normalized("NFKC", name)


class _Elementwise(ast.NodeTransformer):
    """Turns the stand-ins of `_LOGIC` into operators for whole columns."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        operands = map(self.visit, node.values)
        return functools.reduce(lambda a, b: ast.BinOp(a, operator, b), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        operator = ast.Invert() if isinstance(node.op, ast.Not) else node.op
        return ast.UnaryOp(operator, self.visit(node.operand))


def _parse(text: str, caret: str = "^") -> ast.expr:
    """Code that has R's %in% or ! has R's logical operators too."""
    stand_ins: dict[str, str] = {}
    text = _RANGE.sub(lambda ends: f"%in% {[*range(int(ends[1]), int(ends[2]) + 1)]}", text)
    logic = _LOGIC if any(match[0] in ("%in%", "!") for match in _TOKEN.finditer(text)) else {}

    def swap(match: re.Match[str]) -> str:
        if match[0].startswith("`"):
            return f" {stand_ins.setdefault(match[0], f'_quoted_{len(stand_ins)}')} "
        return {"%in%": _IN, "^": caret, **logic}.get(match[0], match[0])

    tree = ast.parse(_TOKEN.sub(swap, text).strip(), mode="eval")
    compile(tree, "<formula>", "eval")  # which alone refuses a stray `yield`
    names = {new: old[1:-1] if _is_plain(old[1:-1]) else old for old, new in stand_ins.items()}
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = names.get(node.id, node.id)
    return _Elementwise().visit(tree.body) if logic else tree.body


def _written(tree: ast.AST) -> str:
    return ast.unparse(tree).replace(_IN, " %in% ").replace("\n", " ")


def standard_spelling(text: str, columns: Collection[str]) -> str:
    """`text` with standard spacing, and with backticks around the columns that need them."""

    def quoted(match: re.Match[str], keywords: bool) -> str:
        parts = (match["name"] or "").split(".")
        stems = (".".join(parts[:count]) for count in range(1, len(parts) + 1))
        name = next((stem for stem in stems if stem and stem in columns), None)
        if name is None or _is_plain(name) or (keyword.iskeyword(name) and not keywords):
            return "factor" if match[0] == "as.factor" else match[0]
        return f"`{name}`{match[0][len(name) :]}"

    given = _TOKEN.sub(functools.partial(quoted, keywords=False), text)
    try:
        tree = _parse(given)
    except SyntaxError:
        tree = _parse(given := _TOKEN.sub(functools.partial(quoted, keywords=True), text))
    # Brackets that Python can spare may matter if a caret is R's.
    alike = ast.dump(_parse(_written(tree), "**")) == ast.dump(_parse(given, "**"))
    return _written(tree) if alike else given.strip()


def dotted(node: ast.AST) -> str | None:
    """A name and any attributes of it, as written; None for anything else."""
    if isinstance(node, ast.Attribute):
        return (head := dotted(node.value)) and f"{head}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def function_of(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it does."""
    return dotted(node.func) if isinstance(node, ast.Call) else None


def columns_in(tree: ast.AST) -> tuple[str, ...]:
    names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name))
    return tuple(dict.fromkeys(name[1:-1] for name in names if name.startswith("`")))


class _Resolver(ast.NodeTransformer):
    """Puts columns in backticks and "R " before R's functions, and notes the other names."""

    def __init__(self, tree: ast.AST, columns: Collection[str], own: Collection[str]) -> None:
        nodes = list(ast.walk(tree))
        self.columns, self.own = columns, own
        self.local = {n.arg for n in nodes if isinstance(n, ast.arg)}
        self.local |= {n.id for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)}  # type: ignore[attr-defined]
        self.others: dict[str, bool] = {}

    def visit_Name(self, node: ast.Name, called: bool = False) -> ast.Name:
        if node.id in self.local:
            return node
        if called and node.id in R_FUNCTIONS and node.id not in self.own:
            node.id = f"R {node.id}"
        elif not called and (node.id in self.columns or node.id.startswith("`")):
            node.id = f"`{node.id.strip('`')}`"
        elif node.id not in FUNCTIONS:
            self.others[node.id] = called and self.others.get(node.id, True)
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if dotted(node.value) in ("np", "contr") else self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function, first = node.func, next(iter(node.args), None)
        if dotted(function) == "Q" and isinstance(first, ast.Constant):
            return ast.Name(f"`{first.value!s}`", ast.Load())
        if isinstance(function, ast.Name):
            node.func = self.visit_Name(function, called=True)
        elif isinstance(function, ast.Attribute) and not node.args:
            function.value = self.visit(function.value)  # np.mean() is a method of a column
        else:
            node.func = self.visit(function)
        node.args = [self.visit(each) for each in node.args]
        node.keywords = [self.visit(each) for each in node.keywords]
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        if isinstance(node.right, ast.BinOp) and dotted(node.right.left) == "_in_":
            arguments = [self.visit(node.left), self.visit(node.right.right)]
            return ast.Call(ast.Name("R %in%", ast.Load()), arguments, [])
        return self.generic_visit(node)


def _is_rowwise(node: ast.AST) -> bool:
    """Whether a row of this node's value is sure to need only that row of its operands."""
    if (name := function_of(node)) is None:
        product = isinstance(getattr(node, "op", None), ast.MatMult)
        return isinstance(node, _OPERATORS) and not product
    if name.startswith("np."):
        function = vars(np).get(name[3:])
        elementwise = isinstance(function, np.ufunc) and function.signature is None
        return elementwise or name in ("np.where", "np.clip", "np.round")
    from_r = (f"R {each}" for each in ("factor", "offset", "cbind", *SMOOTHS))
    return name in FUNCTIONS.keys() - {"lag"} or name in from_r


def _compares_by_size(node: ast.AST) -> bool:
    if isinstance(node, ast.Compare):
        return any(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops)
    return isinstance(node, ast.Attribute) and node.attr in ("between", "lt", "le", "gt", "ge")


def _labelled(tree: ast.AST, *more: str) -> Iterator[ast.AST]:
    """The nodes within C(...), or within a call of some `more` functions."""
    for node in ast.walk(tree):
        if function_of(node) in ("C", "R factor", *more):
            yield from ast.walk(node)


class _Splitter(ast.NodeTransformer):
    """Cuts out the parts that may not work row by row, and numbers them."""

    def __init__(self) -> None:
        self.parts: list[ast.expr] = []

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.Call) and _is_rowwise(node):
            node.args = [self.visit(each) for each in node.args]  # type: ignore[misc]
            node.keywords = [self.visit(each) for each in node.keywords]  # type: ignore[misc]
            return node
        if not isinstance(node, ast.expr) or isinstance(node, ast.Starred) or _is_rowwise(node):
            return self.generic_visit(node)
        self.parts.append(node)
        return ast.Name(f"part {len(self.parts) - 1}", ast.Load())


class _Caller(ast.NodeTransformer):
    """Turns f(x) into call(number, name, labelled, f, x), for `functions.Calls`."""

    def __init__(self, labelled: Collection[int]) -> None:
        self.labelled, self.count = labelled, 0

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, _SCOPES) or not isinstance(self.generic_visit(node), ast.Call):
            return node
        assert isinstance(node, ast.Call)
        self.count += 1
        name = node.func.attr if isinstance(node.func, ast.Attribute) else dotted(node.func)
        facts = map(ast.Constant, (self.count, name, id(node) in self.labelled))
        call = ast.Name("a call", ast.Load())
        return ast.Call(call, [*facts, node.func, *node.args], node.keywords)


class Fragment(NamedTuple):
    """Some compiled code, with its `text` for messages. Its `readings` take any caret as Python's
    "exclusive or", and then as R's power."""

    text: str
    columns: tuple[str, ...]
    readings: tuple[CodeType, ...]


class Code(NamedTuple):
    """One factor's Python.

    Attributes:
        tree: Its syntax. It is shared, and must not be changed.
        labels: The columns that appear inside `C(...)`.
        compared: The columns that are compared by size.
        others: The names that are neither columns nor built in, and whether each is only called.
        parts: What may depend on other rows, as a sum, a lag or the user's own function may.
        rest: The whole, as a row-by-row function of the columns and the `parts`.
    """

    tree: ast.expr
    labels: frozenset[str]
    compared: frozenset[str]
    others: dict[str, bool]
    parts: tuple[Fragment, ...]
    rest: Fragment


def shown(tree: ast.AST) -> str:
    """A resolved tree as the user would write it."""
    tree = copy.deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and _is_plain(name := node.id.removeprefix("R ").strip("`")):
            node.id = name
    return _written(tree)


def _fragments(tree: ast.expr) -> list[Fragment]:
    """The tree's row-dependent parts and then the rest, compiled. The tree is consumed."""
    labelled, splitter = {id(node): node for node in _labelled(tree)}, _Splitter()
    rest, fragments = splitter.visit(tree), []
    for each in [*splitter.parts, rest]:
        text, columns = shown(each), columns_in(each)
        expression = ast.Expression(_Caller(labelled).visit(each))  # type: ignore[arg-type]
        compiled = compile(ast.fix_missing_locations(expression), "<formula>", "eval")
        fragments.append(Fragment(text, columns, (compiled,)))
    return fragments


@functools.lru_cache(maxsize=4096)
def read(text: str, columns: frozenset[str], own: frozenset[str]) -> Code:
    """The code of a factor, given the data's `columns` and the caller's `own` functions that are
    named like R's."""
    has_caret = any(match[0] == "^" for match in _TOKEN.finditer(text))
    trees = [_parse(text, caret) for caret in ("^", "**")[: 1 + has_caret]]
    resolver = _Resolver(trees[0], columns, own)
    trees = [resolver.visit(tree) for tree in trees]
    labelled = _labelled(trees[0], "pd.to_datetime", "pd.to_numeric")
    labels = frozenset(name for node in labelled for name in columns_in(node))
    comparisons = filter(_compares_by_size, ast.walk(trees[0]))
    compared = frozenset(name for node in comparisons for name in columns_in(node))
    *parts, rest = (
        forms[-1]._replace(readings=tuple(form.readings[0] for form in forms))
        for forms in zip(*(_fragments(copy.deepcopy(tree)) for tree in trees), strict=True)
    )
    return Code(trees[0], labels, compared, resolver.others, tuple(parts), rest._replace(text=text))

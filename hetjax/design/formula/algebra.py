"""From a formula's text to its terms. Bar terms such as `(1 + x | g)` are split off, and formulaic
expands the rest (+, :, *, /, **, %in%), within size limits."""

import functools
import math
import operator
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from formulaic import SimpleFormula
from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import ASTNode, Factor, Operator, OrderedSet, Term, Token

from hetjax.design.formula import code, limits, traps
from hetjax.errors import InputError

_PIECE = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\|\||\S""")
_CALLED = re.compile(r"\w+\Z")
_PYTHON, _TICK = "\u2063", "\u2064"
"""formulaic is given Python as a quoted name that starts with the first of these invisible marks,
and has the second for any backtick."""

_COLUMN_ONE = f"{_PYTHON}{_TICK}1{_TICK}"
"""A column named 1, which formulaic would take for the intercept."""


STRUCTURES = frozenset("ar1 cs diag exp gau hetar1 homcs homdiag homtoep mat ou rr toep us".split())  # noqa: SIM905
_RANK = re.compile(r"(.*?)\s*,\s*(?:d\s*=\s*)?(\d+)", re.DOTALL)


class Named(NamedTuple):
    """One of the built-in `STRUCTURES` for a term's covariance, with the `rank` that "rr" takes."""

    name: str
    rank: int = 0


class Bar(NamedTuple):
    """One random-effect term, written `structure(effects | groups)`. The name of a covariance
    `structure` may be empty, and effects that are not `correlated` have a double bar."""

    effects: str
    groups: str
    correlated: bool
    structure: str = ""
    rank: int = 0

    @property
    def text(self) -> str:
        bar, rank = "|" if self.correlated else "||", f", d={self.rank}" * bool(self.rank)
        return f"{self.structure}({self.effects} {bar} {self.groups}{rank})"


def _outer_pieces(text: str) -> Iterator[tuple[int, int]]:
    """Where each visible character starts and ends, taking anything bracketed or quoted whole."""
    depth, opened = 0, 0
    for match in _PIECE.finditer(text):
        opened = opened if depth else match.start()
        depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
        if depth == 0:
            yield opened, match.end()


def _as_bar(piece: str) -> Bar | None:
    inside = piece[1:-1]
    bars = [(a, b) for a, b in _outer_pieces(inside) if inside[a] == "|"] if piece[0] == "(" else []
    if not bars:
        return None
    start, end = bars[0]
    bar = Bar(inside[:start].strip(), inside[end:].strip(), end - start == 1)
    if len(bars) > 1 or not bar.effects or not bar.groups:
        raise InputError(f"{piece} needs effects, one bar and a grouping factor, as in (1 | g)")
    return bar


@functools.lru_cache(maxsize=256)
def _split(text: str, structures: frozenset[str]) -> tuple[str, tuple[Bar, ...]]:
    spans = list(_outer_pieces(text))
    pieces = ["", *(text[start:end] for start, end in spans), ""]
    rest, bars, done = "", [], 0
    for i, (start, end) in enumerate(spans):
        if pieces[i + 1][0] != "(":
            continue
        name = "".join(_CALLED.findall(text, max(start - 100, 0), start))
        first = i - len(name) * (name in structures)
        before, piece, after = pieces[first], *pieces[i + 1 : i + 3]
        bar = _as_bar(piece) if before in ("~", "+") and after in ("+", "-", "") else None
        if bar is not None:
            cut = spans[first][0] if before == "~" else spans[first - 1][0]
            rest += text[done:cut] + "1" * (before == "~")
            if name == "rr":
                groups, rank = (
                    given.groups() if (given := _RANK.fullmatch(bar.groups)) else (bar.groups, 2)
                )
                bar = bar._replace(groups=groups, rank=max(int(rank), 1))
            bars.append(bar._replace(structure=name))
            done = end
    return rest + text[done:], tuple(bars)


def split_bars(text: str, scope: Mapping[str, Any]) -> tuple[str, tuple[Bar, ...]]:
    """A formula without its bar terms, and those terms. A name before one counts only if it is
    built in or `scope` has it as a covariance structure, since `I(a | b)` is plain Python."""
    if "|" not in text:
        return text, ()
    called = (name for name in re.findall(r"(\w+)\(", text) if name in scope)
    structures = (name for name in called if hasattr(scope[name], "is_covariance_structure"))
    return _split(text, STRUCTURES.union(structures))


def with_dot(
    text: str, fixed: str, bars: tuple[Bar, ...], dot: re.Pattern[str], scope: Mapping[str, Any]
) -> str:
    """A formula's right side `text`, with an earlier one in place of its `dot`. That one is given
    as by `split_bars`, and a bar term after a minus is taken out of it."""
    kept = {bar.text.replace(" ", ""): bar.text for bar in bars}
    signs = [a for a, b in _outer_pieces(text) if text[a:b] in ("+", "-")]
    pieces = [text[a:b] for a, b in zip([0, *signs], [*signs, len(text)], strict=True)]
    for piece in [each for each in pieces if each.startswith("-") and "|" in each]:
        for bar in split_bars(f"~ {piece[1:]}", scope)[1]:
            if kept.pop(bar.text.replace(" ", ""), None) is None:
                raise InputError(f"The formula has no term {bar.text} to take out.")
            pieces.remove(piece)
    terms = fixed.partition("~")[2].strip()
    pieces = [(terms if p.strip() == "." else f"({terms})").join(dot.split(p)) for p in pieces]
    return " + ".join([f"~ {''.join(pieces)}", *kept.values()])


def _within(inner: Any, outer: Any) -> Any:
    """R's `inner %in% outer`, which unlike `outer / inner` leaves `outer` itself out."""
    whole = functools.reduce(operator.mul, outer)
    return OrderedSet(whole * term for term in inner)


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        within = Operator("in", arity=2, precedence=250, associativity="left", to_terms=_within)
        return [within if each.symbol == "in" else each for each in super().operators]


_PARSER = DefaultFormulaParser(_Operators())


def _hide_python(text: str, columns: tuple[str, ...]) -> str:
    pieces, done = [], 0
    for token in tokenize(text):
        if token.kind is Token.Kind.OPERATOR and "|" in token.token:
            raise InputError(
                "a '|' belongs in a term of its own in brackets, as in y ~ x + (1 | g)"
            )
        if token.kind is Token.Kind.NAME and token.token == "1":
            pieces += [text[done : token.source_start], f"`{_COLUMN_ONE}`"]
            done = token.source_end + 2
        if token.kind is Token.Kind.PYTHON:
            try:
                name = code.standard_spelling(token.token, columns).replace("`", _TICK)
            except SyntaxError:
                raise InputError(
                    f"{token.token!r} is not whole, valid Python. Put a chain of methods, or any "
                    "arithmetic, inside I(...)"
                ) from None
            pieces += [text[done : token.source_start], f"`{_PYTHON}{name}`"]
            done = token.source_end + 1 + (text[token.source_start] == "{")
    return "".join([*pieces, text[done:]])


def _revealed(text: str) -> str:
    return text.replace(_PYTHON, "").replace(_TICK, "`")


def _with_python(terms: Any) -> list[Term]:
    """The terms, with the Python that `_hide_python` hid from formulaic restored."""

    def factor(given: Factor) -> Factor:
        hidden = given.expr.startswith(_PYTHON)
        return Factor(_revealed(given.expr), eval_method="python") if hidden else given

    return [Term(map(factor, term.factors)) for term in terms]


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
def expand(
    text: str, columns: tuple[str, ...], others: tuple[str, ...]
) -> tuple[list[Term] | None, SimpleFormula, list[str]]:
    """The terms on the left of a formula, or None; those on its right; and the names that it
    removes. They are shared. A dot stands for the `others` among the data's `columns`."""
    available = [_COLUMN_ONE if name == "1" else name for name in others]
    text, context = _hide_python(text, columns), {"__formulaic_variables_available__": available}
    try:
        tree = _PARSER.get_ast(text, context=dict(context))
        _count_terms(tree, len(others))
        traps.check_algebra(text, tree)
        sides: Any = _PARSER.get_terms(text, context=context)
    except Exception as error:  # formulaic lets many kinds of exception through
        raise InputError(_revealed(str(error))) from None
    left, right = (sides.lhs, sides.rhs) if hasattr(sides, "lhs") else (None, sides.root)
    if any(len(term.factors) > limits.INTERACTION_ORDER for term in right):
        raise InputError(f"an interaction has over {limits.INTERACTION_ORDER} factors, the limit")
    removed = [name for name in traps.removed_names(tree) if not name.startswith(_PYTHON)]
    return None if left is None else _with_python(left), SimpleFormula(_with_python(right)), removed

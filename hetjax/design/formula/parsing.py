"""Parsing a formula, and finding what each name in it refers to."""

import ast
import builtins
import copy
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple

from formulaic import SimpleFormula
from formulaic.parser.types import Factor, Term

from hetjax.design.data.table import NoColumn
from hetjax.design.formula import code, limits
from hetjax.design.formula.algebra import Bar, Named, expand, split_bars
from hetjax.design.formula.code import Code, Fragment
from hetjax.design.formula.functions import FUNCTIONS, R_FUNCTIONS, SMOOTHS
from hetjax.errors import InputError, suggestion

_BACKTICKS = "Write the column {0!r} in backticks: `{0}`."
_FROM_R = {
    "ns": "A natural spline is cr(x, df=...).",
    "ti": "A smooth of two columns is te(x, z), which holds their main effects.",
    "pb": 'A P-spline is s(x, basis="ps").',
    "ifelse": "Write np.where(...).",
    "relevel": "Write C(g, Treatment(level)).",
}


@dataclass(frozen=True)
class Formula:
    """A parsed formula.

    Attributes:
        text: As the user wrote it.
        response: Its left side, if it has one.
        terms: Its right side.
        columns: The data columns that the right side reads.
        response_columns: The columns that the left side reads.
        labels: The columns that appear inside `C(...)`.
        scope: Constants and functions taken from the caller, as they were at the time.
        random: Its bar terms, which `terms` and `columns` leave out.
        removed: The names after a minus. They are not read, so a saved fit may lack them.
        offsets: Its terms offset(...), which `terms` leaves out.
        grouping: Whether it is what stands right of a bar, and so reads columns as they are.
        smooths: Its terms s(...) and te(...), which `terms` leaves out too.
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
    offsets: tuple[Factor, ...] = ()
    grouping: bool = False
    smooths: tuple[Factor, ...] = ()

    def code(self, factor: Factor) -> Code:
        """The parsed `Code` of one of its Python factors."""
        return _code(factor, self.columns + self.response_columns, self.scope)

    def columns_of(self, factor: Factor) -> tuple[str, ...]:
        """The columns that one of its factors reads."""
        if not _is_python(factor):
            return (factor.expr,)
        parsed = self.code(factor)
        return tuple(name for each in (parsed.rest, *parsed.parts) for name in each.columns)

    def key(self, part: Fragment) -> str:
        """The key under which the value of a row-dependent `part` is kept among the columns."""
        return f"{{{part.text}{'|' * self.grouping}}}"

    def in_python(self, response: bool = False) -> list[Factor]:
        """Its factors that are Python, and if asked for its response."""
        left = [self.response] if response and self.response is not None else []
        every = [*left, *factors_of(self.terms), *self.offsets, *self.smooths]
        return list(filter(_is_python, every))

    @property
    def has_trials(self) -> bool:
        """Whether its response is cbind(successes, failures)."""
        return self.response is not None and _calls(self, self.response, "R cbind")


class RandomTerm(NamedTuple):
    """Effects for each level of one grouping factor. `(x | a/b)` makes two such terms.

    Attributes:
        text: For messages. `effects`, `groups` and `correlated` are as in `Bar`.
        group: The term of `groups` that this one is for.
        structure: The name and the covariance structure that it is wrapped in, if any.
        design: The key of the formula that it is in.
    """

    text: str
    effects: Formula
    groups: Formula
    group: Term
    correlated: bool
    structure: tuple[str, Any] | None = None
    design: str = "X"

    @property
    def own_groups(self) -> Formula:
        """`groups` with its `group` alone."""
        read = (name for each in factors_of([self.group]) for name in self.groups.columns_of(each))
        return replace(
            self.groups, terms=SimpleFormula([self.group]), columns=(*dict.fromkeys(read),)
        )


def factors_of(terms: Iterable[Any]) -> list[Factor]:
    """The distinct factors of some terms, without numeric literals."""
    distinct = {factor.expr: factor for term in terms for factor in term.factors}
    return [f for f in distinct.values() if f.eval_method is not Factor.EvalMethod.LITERAL]


def factor_names(term: Term) -> frozenset[str]:
    """The names of a term's factors: none, for the intercept."""
    return frozenset(factor.expr for factor in factors_of([term]))


def _is_python(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.PYTHON


def _code(factor: Factor, columns: Iterable[str], scope: Mapping[str, Any]) -> Code:
    overridden = (name for name in R_FUNCTIONS if name in scope and callable(scope[name]))
    named = (name for name in columns if name in factor.expr or not name.isprintable())
    return code.read(factor.expr, frozenset(named), frozenset(overridden))


def _calls(formula: Formula, factor: Factor, function: str) -> bool:
    return _is_python(factor) and code.function_of(formula.code(factor).tree) == function


def _written(formula: Formula, factor: Factor) -> str:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return factor.expr if factor.expr.isidentifier() else f"`{factor.expr}`"
    called = _is_python(factor) and code.function_of(formula.code(factor).tree)
    bare = not _is_python(factor) or (called and re.match(r"[\w.]+\(", factor.expr))
    return factor.expr if bare else f"{{{factor.expr}}}"


def rewritten(formula: Formula, terms: Sequence[Term]) -> str:
    """A formula's text with only some of its `terms`, and all its smooths, offsets and bars."""
    chosen = (term for term in terms if factors_of([term]))
    parts = [":".join(_written(formula, factor) for factor in term.factors) for term in chosen]
    intercept = len(parts) < len(terms)
    parts = (["0"] if not intercept else [] if parts else ["1"]) + parts
    parts += [factor.expr for factor in (*formula.smooths, *formula.offsets)]
    parts += dict.fromkeys(term.text for term in formula.random)
    left = "" if formula.response is None else f"{_written(formula, formula.response)} "
    return f"{left}~ {' + '.join(parts)}"


class _Names:
    """Sorts the names in factors into columns, built-in functions and the caller's own."""

    def __init__(self, columns: Sequence[str], scope: Mapping[str, Any], rows: int) -> None:
        self.available, self.caller, self.rows = columns, scope, rows
        self.labels: set[str] = set()
        self.scope: dict[str, Any] = {}

    def _unknown(self, name: str, more: str = "") -> InputError:
        spaced = [c for c in self.available if not c.isidentifier() and name in re.split(r"\W", c)]
        hint = _BACKTICKS.format(spaced[0]) if spaced else suggestion(name, self.available)
        return NoColumn(name, hint + more)

    def _from_caller(self, name: str, called: bool) -> None:
        if name not in self.caller:
            if hasattr(builtins, name):
                return
            if not called:
                raise self._unknown(name)
            hint = _FROM_R.get(name) or suggestion(name, FUNCTIONS)
            raise InputError(f"The formula calls {name!r}, which is not defined. {hint}")
        value = self.caller[name]
        has_length = isinstance(value, Sized) and getattr(value, "ndim", None) != 0
        if callable(value) or isinstance(value, ModuleType):
            self.scope[name] = value
        elif has_length and len(value) == self.rows:
            raise self._unknown(
                name, " Values that vary by row must be in the data, not in variables outside it."
            )
        else:
            self.scope[name] = copy.deepcopy(value)

    def columns_of(self, factor: Factor) -> tuple[str, ...]:
        read: tuple[str, ...] = (factor.expr,)
        if _is_python(factor):
            parsed = _code(factor, self.available, self.caller)
            read, self.labels = code.columns_in(parsed.tree), self.labels | parsed.labels
            for name, called in parsed.others.items():
                self._from_caller(name, called)
        for name in read:
            if name not in self.available:
                raise self._unknown(name)
        return read


def _with_offsets(formula: Formula, shown: str) -> Formula:
    """`formula` with its offsets moved out of its terms."""
    offsets = [f for f in formula.in_python() if _calls(formula, f, "R offset")]
    if not offsets:
        return formula
    if formula.response is None:
        raise InputError(f"Only the location can have an offset, so {shown} cannot.")
    terms = [term for term in formula.terms if not set(offsets) & set(term.factors)]
    if any(len(term.factors) > 1 for term in formula.terms if term not in terms):
        raise InputError(f"The formula {shown} has an offset in an interaction.")
    return replace(formula, terms=SimpleFormula(terms), offsets=tuple(offsets))


def _with_smooths(formula: Formula, shown: str) -> Formula:
    """`formula` with its smooths moved out of its terms."""
    names, smooths = [f"R {name}" for name in SMOOTHS], []
    for factor in formula.in_python(response=True):
        first, *inner = (code.function_of(n) in names for n in ast.walk(formula.code(factor).tree))
        joined = any(factor in term.factors and len(term.factors) > 1 for term in formula.terms)
        if any(inner) or (first and (joined or factor == formula.response)):
            raise InputError(
                f"In {shown}, a smooth must be a term of its own. For a curve in each level of g "
                "write g + s(x, by=g), and for a surface te(x, z)."
            )
        smooths += [factor] * first
    if not smooths:
        return formula
    terms = [term for term in formula.terms if not set(smooths) & set(term.factors)]
    return replace(formula, terms=SimpleFormula(terms), smooths=tuple(smooths))


def parse(
    text: Any,
    columns: Sequence[str],
    scope: Mapping[str, Any],
    rows: int,
    *,
    response: bool,
    taken: Iterable[str] = (),
) -> Formula:
    """Parse `text`, which has a left side only if it has a `response`, for data with these
    `columns` and so many `rows`.

    The caller's `scope` supplies constants and functions only. A "." leaves out the columns that
    are `taken` for another role.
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
        fixed, bars = split_bars(text, scope)
        random = [term for bar in bars for term in _random_terms(bar, columns, scope, rows)]
        taken = {*taken, *(name for term in random for name in term.groups.columns)}
        others = tuple(name for name in columns if name not in taken)
        left, right, removed = expand(fixed, tuple(columns), others)
        outcome = factors_of(left or ())
    except NoColumn:
        raise
    except Exception as error:  # formulaic lets many kinds of exception through
        reason = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        spaced = [c for c in columns if not c.isidentifier() and c in text and f"`{c}`" not in text]
        hint = " " + _BACKTICKS.format(spaced[0]) if spaced else ""
        reason += "" if reason.endswith("?") else "."
        raise InputError(f"The formula {shown} cannot be used: {reason}{hint}") from None
    if (left is not None) != response:
        need = "needs a response on the left of '~'" if response else "must have no left side"
        raise InputError(f"The formula {shown} {need}, as in {example}.")
    if response and (len(outcome) != 1 or [len(term.factors) for term in left or ()] != [1]):
        raise InputError(
            f"The formula {shown} must have one response. Put any arithmetic inside I(...)."
        )

    def read(factors: list[Factor]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for f in factors for name in names.columns_of(f)))

    on_left = read(outcome)
    if "." in fixed:  # formulaic misses the columns of a response such as scale(y)
        right = expand(fixed, tuple(columns), tuple(n for n in others if n not in on_left))[1]
    on_right = read(factors_of(right))
    first = outcome[0] if response else None
    labels = frozenset(names.labels)
    formula = Formula(
        text, first, right, on_right, on_left, labels, names.scope, tuple(random), tuple(removed)
    )
    formula = _with_smooths(formula, shown)
    return _with_offsets(formula, shown) if "offset" in text else formula


def _random_terms(
    bar: Bar, columns: Sequence[str], scope: Mapping[str, Any], rows: int
) -> list[RandomTerm]:
    text = bar.text
    effects = parse(f"~ {bar.effects}", columns, scope, rows, response=False)
    groups = parse(f"~ 0 + {bar.groups}", columns, scope, rows, response=False)
    groups = replace(groups, grouping=True)
    if effects.random or groups.random:
        raise InputError(f"{text} has another term with a bar inside it")
    if effects.smooths or groups.smooths:
        raise InputError(f"{text} has a smooth inside it; for a curve in each level, use by=")
    if not groups.columns or not all(factors_of([term]) for term in groups.terms):
        raise InputError(f"{text} needs a grouping factor right of its bar")
    if bar.structure and not bar.correlated:
        raise InputError(f"{text} has a structure for its covariance, so it takes a single bar")
    own = scope[bar.structure] if bar.structure and bar.structure in scope else None
    own = own if hasattr(own, "is_covariance_structure") else Named(bar.structure, bar.rank)
    structure = None if own in (Named(""), Named("us"), Named("diag")) else (bar.structure, own)
    correlated = bar.correlated and own != Named("diag")
    return [RandomTerm(text, effects, groups, term, correlated, structure) for term in groups.terms]

"""From a formula and clean columns to a design matrix, and the same again for new data."""

import copy
import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor, Term

from hetjax.design.data.columns import require_finite
from hetjax.design.data.labels import check_lookalikes, other_spelling
from hetjax.design.formula import evaluation, limits, traps
from hetjax.design.formula.evaluation import Columns, arrays_of, evaluate, is_factor, unwrapped
from hetjax.design.formula.functions import FUNCTIONS
from hetjax.design.formula.parsing import Formula, factor_names, factors_of
from hetjax.design.terms.smooths import Bases, Smooth, SmoothTerm
from hetjax.errors import InputError, listing, warn

DOMAIN = (
    "Look for the log of a non-positive number, a negative root, a division by zero, a level that "
    "a map lacks, or a row with no lag."
)


def _evaluate_all(
    formula: Formula, columns: Columns, rows: np.ndarray, state: dict[str, Any]
) -> tuple[dict[str, Any], Any]:
    """The values of a formula's factors, by name; and the sum of its offsets, or zero."""
    read, total = {name: columns[name] for name in formula.columns}, 0.0
    evaluations = {}
    for factor in factors_of([*formula.terms, Term(formula.offsets)]):
        values = evaluate(factor, formula, columns, len(rows), state)
        evaluations[factor.expr] = evaluation.for_coding(values, read)
    for name in (factor.expr for factor in formula.offsets):
        values = evaluations.pop(name)
        if is_factor(values) or _numeric_width(name, values, rows) != 1:
            raise InputError(f"The term {name!r} must give one number for each row.")
        total = total + np.ravel(arrays_of(values)[0]).astype(float)
    return evaluations, total


def _levels(name: str, values: Any) -> list[Any]:
    labels = pd.Series(unwrapped(values))
    if labels.isna().any():
        raise InputError(f"The term {name!r} gives some rows no level.")
    return list(labels.unique())


def _numeric_width(name: str, values: Any, rows: np.ndarray) -> int:
    width = 0
    for part in map(np.asarray, arrays_of(values)):
        if part.dtype.kind not in "biuf":
            raise InputError(
                f"The term {name!r} holds values that are not numbers. Convert them to numbers, or "
                "wrap the term in C(...) to use them as labels."
            )
        require_finite(f"The term {name!r}", part, rows, DOMAIN)
        width += math.prod(part.shape[1:])
    return width


def _check_size(formula: Formula, widths: dict[str, int], factors: set[str], rows: int) -> None:
    """Count the design's columns from its terms. A factor loses one where its margin is in."""
    terms = {factor_names(term): term for term in formula.terms}
    sizes = {
        str(term): math.prod(
            widths[name] - (name in factors and names - {name} in terms) for name in names
        )
        for names, term in terms.items()
    }
    widest = max(sizes, key=sizes.__getitem__, default="")
    hint = f"The widest term is {widest!r}."
    limits.check_width("The design", sum(sizes.values()), rows, hint)
    for name in factors:
        limits.check_width(f"The factor {name!r}", widths[name] - 1, rows)


def _blank(terms: Iterable[Term]) -> ModelSpec:
    """A formulaic spec that only looks factors up, since they have already been evaluated."""

    def looked_up(factor: Factor) -> Factor:
        literal = factor.eval_method is Factor.EvalMethod.LITERAL
        return factor if literal else Factor(factor.expr, eval_method="lookup")

    formula = SimpleFormula([Term(map(looked_up, t.factors)) for t in terms], _ordering="none")
    return ModelSpec(formula, output="numpy", na_action="ignore")


def _materialise(spec: ModelSpec, formula: Formula, evaluations: Columns, rows: int) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            frame = pd.DataFrame(index=pd.RangeIndex(rows))
            return spec.get_model_matrix(frame, context=dict(evaluations))
    except Exception as error:  # formulaic lets many kinds of exception through
        reason = str(error).partition(" They are being")[0]
        raise InputError(f"The formula {formula.text!r} cannot be coded: {reason}") from error


def _is_plain(formula: Formula, evaluations: Columns) -> bool:
    """Whether the design needs no coding. It is then far quicker to make without formulaic."""
    literals = {f.expr for term in formula.terms for f in term.factors} - evaluations.keys()
    vectors = (type(v) in (pd.Series, np.ndarray) and v.ndim == 1 for v in evaluations.values())
    return literals <= {"1"} and all(vectors)


def _products(formula: Formula, evaluations: Columns, rows: int) -> np.ndarray:
    transposed = np.ones((len(formula.terms), rows))
    with np.errstate(all="ignore"):
        for column, term in zip(transposed, formula.terms, strict=True):
            for factor in factors_of([term]):
                column *= np.asarray(evaluations[factor.expr])
    return transposed.T


def _as_floats(result: Any, names: tuple[str, ...], rows: np.ndarray) -> np.ndarray:
    matrix = np.asarray(result, dtype=float)
    if not np.isfinite(matrix.sum()):
        for name, column in zip(names, matrix.T, strict=True):
            require_finite(f"The column {name!r}", column, rows)
    return matrix


@dataclass(frozen=True)
class Encoder:
    """The levels, columns and transforms that a formula had in the fitted data.

    Attributes:
        spec: formulaic's record; None if every column is a plain product of numeric vectors.
        names: The design's column names.
        terms: The columns of each term.
        levels: For each term that is a factor, its levels.
        flags: The Boolean terms that act as factors, though they are coded as 0 or 1.
        state: What its transforms have learnt.
        absorbed: If thresholds take the place of its intercept: how many columns it leaves out.
        smooth_terms: Their columns come last.
    """

    formula: Formula
    spec: ModelSpec | None
    names: tuple[str, ...]
    terms: dict[Term, list[int]]
    levels: dict[str, list[Any]]
    flags: frozenset[str]
    state: dict[str, Any]
    absorbed: int | None = None
    smooth_terms: tuple[SmoothTerm, ...] = ()

    @classmethod
    def fit(
        cls, formula: Formula, columns: Columns, rows: np.ndarray
    ) -> tuple["Encoder", np.ndarray]:
        """The encoder and the design. `rows` are positions in the input, for messages."""
        widths, levels = {}, {}
        state: dict[str, Any] = {}
        evaluations, _ = _evaluate_all(formula, columns, rows, state)
        for name, values in evaluations.items():
            if is_factor(values):
                levels[name] = _levels(name, values)
                widths[name] = len(levels[name])
                if widths[name] == 1:
                    warn(f"The factor {name!r} has only one level, so its effect is not estimable.")
                if isinstance(levels[name][0], float):
                    check_lookalikes(name, levels[name])
            else:
                widths[name] = _numeric_width(name, values, rows)
        _check_size(formula, widths, set(levels), len(rows))
        booleans = evaluation.booleans(evaluations)
        flags = traps.as_factors(map(factor_names, formula.terms), booleans, levels)
        if not levels and _is_plain(formula, evaluations):
            spec, result = None, _products(formula, evaluations, len(rows))
            products = (":".join(f.expr for f in factors_of([term])) for term in formula.terms)
            names = tuple(name or "Intercept" for name in products)
            terms = {term: [j] for j, term in enumerate(formula.terms)}
        else:
            result = _materialise(_blank(formula.terms), formula, evaluations, len(rows))
            spec, names = result.model_spec, tuple(result.model_spec.column_names)
            terms = {term: list(spec.term_indices[term]) for term in formula.terms}
        matrix = _as_floats(result, names, rows)
        return cls(formula, spec, names, terms, levels, flags, state), matrix

    def with_smooths(
        self, matrix: np.ndarray, columns: Columns, rows: np.ndarray, known: Bases
    ) -> tuple["Encoder", np.ndarray]:
        """This encoder and its design, with the columns of the formula's smooths."""
        formula, terms, names = self.formula, list[SmoothTerm](), list(self.names)
        others = {name for f in factors_of(formula.terms) for name in formula.columns_of(f)}
        others |= {name for term in formula.random for name in term.groups.columns}
        for factor in formula.smooths:
            term = SmoothTerm.fit(factor, formula, columns, rows, self.state, known)
            width = len(term.basis.centre)
            own = [f"{each.name}[{j}]" for each in term.smooths(0) for j in range(width)]
            if own[0] in names:
                raise InputError(f"The formula {formula.text!r} has {term.name} twice.")
            if term.levels is not None and not others & set(formula.columns_of(factor)):
                warn(
                    f"Each curve of {factor.expr} is centred, so the levels of {term.by!r} share "
                    f"one height. For heights of their own, add + {term.by} to the formula."
                )
            terms, names = [*terms, term], names + own
        limits.check_width("The design", len(names), len(rows))
        encoder = replace(self, names=tuple(names), smooth_terms=tuple(terms))
        return encoder, encoder._completed(matrix, columns, rows)

    def _completed(self, parametric: np.ndarray, columns: Columns, rows: np.ndarray) -> np.ndarray:
        """The whole design of some rows, from its first columns."""
        if not self.smooth_terms:
            return parametric
        matrix, first = np.empty((len(rows), len(self.names))), self.parametric
        matrix[:, :first] = parametric
        for term in self.smooth_terms:
            last = term.smooths(first)[-1].columns.stop
            inputs = term.inputs(self.formula, columns, rows, copy.deepcopy(self.state))
            term.write(*inputs, matrix[:, first:last])
            first = last
        return matrix

    @property
    def parametric(self) -> int:
        """How many columns come before those of the smooths."""
        return sum(map(len, self.terms.values()))

    @property
    def smooths(self) -> list[Smooth]:
        result: list[Smooth] = []
        for term in self.smooth_terms:
            result += term.smooths(result[-1].columns.stop if result else self.parametric)
        return result

    @property
    def penalised(self) -> np.ndarray:
        """Which columns have a penalty."""
        own: list[Any] = [smooth.term.basis.weights.any(axis=0) for smooth in self.smooths]
        return np.concatenate([np.zeros(len(self.names) - sum(map(len, own)), bool), *own])

    def smooth_inputs(
        self, smooth: Smooth, columns: Columns, rows: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A smooth's arguments in some rows, and what multiplies it there."""
        points, by = smooth.term.inputs(self.formula, columns, rows, copy.deepcopy(self.state))
        return points, by[:, smooth.level or 0]

    def without_intercept(self) -> "Encoder":
        """This encoder for a model that has a constant elsewhere."""
        lost = int(self.names[:1] == ("Intercept",))
        terms = {
            t: [j - lost for j in at] for t, at in self.terms.items() if not lost or 0 not in at
        }
        return replace(self, names=self.names[lost:], terms=terms, absorbed=lost)

    def _evaluated(self, columns: Columns, rows: np.ndarray) -> tuple[dict[str, Any], Any]:
        return _evaluate_all(self.formula, columns, rows, copy.deepcopy(self.state))

    def offset(self, columns: Columns, rows: np.ndarray) -> Any:
        """The sum of the formula's offsets; zero if it has none."""
        return self._evaluated(columns, rows)[1] if self.formula.offsets else 0.0

    def in_sum_coding(self, columns: Columns, rows: np.ndarray) -> list[np.ndarray]:
        """Type III hypotheses: per term, contrasts that span it under sum-to-zero coding."""
        evaluations, _ = self._evaluated(columns, rows)
        lost, fitted = self.absorbed or 0, self.encode(columns, rows)[:, : self.parametric]
        fitted = np.hstack([np.ones((len(fitted), lost)), fitted]) if lost else fitted
        for name in self.levels.keys() | self.flags:
            codes = pd.Series(pd.factorize(pd.Series(unwrapped(evaluations[name])))[0])
            evaluations[name] = FUNCTIONS["C"](codes, FUNCTIONS["contr"].sum)
        result = _materialise(_blank(self.formula.terms), self.formula, evaluations, len(rows))
        summed = np.asarray(result, dtype=float)
        unit, size = np.linalg.norm(summed, axis=0), np.linalg.norm(fitted, axis=0)
        change = np.linalg.lstsq(summed / unit, fitted / size)[0]
        change = np.where(np.abs(change) > 1e-9, change, 0.0) * size / unit[:, None]
        indices = list(result.model_spec.term_indices.values())[lost:]
        pairs = zip(indices, self.terms.values(), strict=True)
        blocks = [(change[list(index), lost:], places) for index, places in pairs]
        return [np.linalg.solve(block[:, places], block) for block, places in blocks]

    def encode(self, columns: Columns, rows: np.ndarray) -> np.ndarray:
        evaluations, _ = self._evaluated(columns, rows)
        for name, values in evaluations.items():
            if name not in self.levels:
                _numeric_width(name, values, rows)
                continue
            known = set(self.levels[name])
            new = [level for level in _levels(name, values) if level not in known]
            if new:
                raise InputError(
                    f"The factor {name!r} has levels that the fit has not seen: {listing(new)}. "
                    f"It knows {listing(self.levels[name])}."
                    f"{other_spelling(new, self.levels[name])}"
                )
        if self.spec is not None:
            result = _materialise(self.spec, self.formula, evaluations, len(rows))
        elif _is_plain(self.formula, evaluations):
            result = _products(self.formula, evaluations, len(rows))
        else:
            text = self.formula.text
            raise InputError(f"The formula {text!r} needs one number a row for each term.")
        lost = self.absorbed or 0
        matrix = _as_floats(result, ("Intercept",) * lost + self.names[: self.parametric], rows)
        return self._completed(matrix[:, lost:], columns, rows)

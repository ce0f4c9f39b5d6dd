"""From a design's smooths to their parameters."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from hetjax.api.formula.specification import Specification
from hetjax.design.build import Design
from hetjax.design.terms.smooths import Smooth
from hetjax.engine.parameters import penalties
from hetjax.engine.parameters.constraints import Constraint
from hetjax.engine.parameters.penalties import Penalised, SmoothingVariances
from hetjax.engine.parameters.space import Space
from hetjax.interfaces.rows import Predictor

_ROWS = 5000
_POWERS = {"sigma": 1, "variance": 2, "precision": -2}


class Placed(NamedTuple):
    """A smooth of a model.

    Attributes:
        prefix: What its name starts with: nothing in the main formula, or else as in "scale_coef.".
        position: Its predictor's, among the specification's linear ones.
    """

    prefix: str
    predictor: Predictor
    position: int
    smooth: Smooth

    @property
    def name(self) -> str:
        return self.prefix + self.smooth.name

    def part(self, space: Space) -> slice:
        """Where its coefficients lie in `x`."""
        first, columns = self.predictor.part(space).start, self.smooth.columns
        return slice(first + columns.start, first + columns.stop)


def smooths_of(specification: Specification, design: Design) -> list[Placed]:
    return [
        Placed(f"{predictor.key}." * (predictor.key != "coef"), predictor, j, smooth)
        for j, predictor in enumerate(specification.linear)
        if predictor.design is not None
        for smooth in design.encoders[predictor.design].smooths
    ]


def _residual_variance(arrays: Mapping[str, np.ndarray]) -> float:
    """That of least squares in some of the rows, if it leaves any; or else that of the response."""
    some = slice(None, None, 1 + len(arrays["y"]) // _ROWS)
    y, columns = (arrays["y"] - arrays.get("offset", 0.0))[some], arrays["X"][some]
    columns = np.column_stack([np.ones(len(y)), columns / (abs(columns).max(axis=0) + 1e-300)])
    residuals = y - columns @ np.linalg.lstsq(columns, y)[0]
    spare = len(y) - columns.shape[1]
    variance = residuals @ residuals / spare if spare > 3 else 0.0
    return float(variance if variance > 1e-20 * np.var(y) > 0 else np.var(y) or 1.0)


def _row_variance(specification: Specification, design: Design, predictor: Predictor) -> float:
    """About the inverse of one row's information on a predictor."""
    arrays, link = design.arrays, predictor.link.name
    if predictor.key == "scale_coef" and link in _POWERS:
        return float(_residual_variance(arrays) ** _POWERS[link])
    if predictor.key != "coef":
        return {"log_sigma": 0.5, "log_variance": 2.0}.get(link, 1.0)
    if specification.density.discrete:
        return 1 / max(float(np.mean(arrays["y"])), 0.25) if not design.categories else 4.0
    return _residual_variance(arrays) if link == "identity" else 1.0


def add_parameters(
    specification: Specification,
    design: Design,
    template: dict[str, Any],
    constraints: list[Constraint],
) -> list[str]:
    """Give a `template` and its `constraints` the penalties and the smoothing variances, and
    return the names of those.

    Each variance's unit is rounded to a power of two, since saved fits hold coordinates in it.
    """
    placed = smooths_of(specification, design)
    names = [each.prefix + name for each in placed for name in each.smooth.variance_names]
    units, usual = list[float](), list[float]()
    for j, (key, coefficients) in enumerate(template.items()):
        if not (own := [each for each in placed if each.predictor.key == key]):
            continue
        weights = np.zeros((len(names), len(coefficients)))
        unit = _row_variance(specification, design, own[0].predictor) / len(design.rows.used)
        for smooth in (each.smooth for each in own):
            for row in smooth.term.basis.weights:
                weights[len(units), smooth.columns] = row
                units.append(2.0 ** round(math.log2(unit)))
                usual.append(math.asinh(math.sqrt(np.quantile(row[row > 0], 0.4))))
        constraints[j] = Penalised.with_weights(constraints[j], weights)  # type: ignore[arg-type]
    template[penalties.KEY] = np.zeros(len(names))
    constraints.append(SmoothingVariances(np.array(units), np.array(usual)))
    return names


def integrated(space: Space, restricted: bool) -> np.ndarray:
    """Which of the first coordinates of a model with smooths are integrated out."""
    every = penalties.fitted_with_smooths(space)
    own = (every if restricted else penalties.penalised(space)) & ~space.held
    return np.asarray(own[: np.flatnonzero(every)[-1] + 1])

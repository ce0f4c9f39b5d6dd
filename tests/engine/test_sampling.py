"""Chains of NUTS, as they pass from one call and one metric to the next."""

from dataclasses import dataclass

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hetjax.engine.sampling import nuts
from hetjax.engine.sampling.metric import Metric


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Quartic:
    scales: np.ndarray
    size = 4

    def split(self, position):
        return position, 0.0, position[:0]

    def __call__(self, position):
        return -(((position / self.scales) ** 2).sum() ** 2)


def test_each_call_starts_with_the_value_and_slope_of_its_place(monkeypatch):
    density, legs, bind = Quartic(np.array([1.0, 5.0, 0.2, 3.0])), [], nuts.bind

    def watched(function, *args, **options):
        program = bind(function, *args, **options)
        return lambda *args: (legs.append(args[1]), program(*args))[1]

    monkeypatch.setattr(nuts, "bind", watched)
    metric = Metric(np.array([[1.0, 0.0], [0.5, 2.0]]), np.array([0.5, 2.0]))
    nuts.sample(density, np.zeros(4), metric, nuts.SamplingPlan(1500, 2, 0, 100, 0.8), False)
    legs = [leg for leg in legs if isinstance(leg, nuts._Leg)]
    assert len({leg.metric.dense.tobytes() for leg in legs}) == 5
    for leg in legs:
        z = leg.origin / density.scales
        gradient = -4 * (z @ z) * z / density.scales
        assert leg.value == pytest.approx(-((z @ z) ** 2))
        assert_allclose(leg.slope, leg.metric.slope(gradient), rtol=1e-9)

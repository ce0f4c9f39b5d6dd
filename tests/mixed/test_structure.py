"""Each structured route against plain dense algebra."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hetjax as hj
from hetjax.engine.blocked import eliminate, plan
from hetjax.engine.runtime import compiled
from tests.mixed.dense import CASES, ONE, Case, some_params, table
from tests.support import differences

DATA = table()


def assert_equals_dense(case, data):
    model = case.model(data)
    space = model._definition.objective.space

    def both(values):
        return jax.value_and_grad(lambda v: model.objective(space.unflatten(v)))(values)

    def dense(values):
        return case.loglik(space.unflatten(values), data, np)

    for singular in (False, True):
        values = space.flatten(some_params(model, singular=singular))
        value, gradient = compiled.call(both, values)
        assert value == pytest.approx(dense(values), abs=1e-8)
        assert_allclose(gradient, differences(dense, values, 1e-6), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_value_and_gradient_equal_dense_even_where_singular(name):
    assert_equals_dense(CASES[name], DATA)


def test_the_route_for_large_sparse_remainders(monkeypatch):
    monkeypatch.setattr(plan, "_PAIR_IN_FLOPS", 0)
    monkeypatch.setattr(plan, "_FULL_UP_TO", 0)
    monkeypatch.setattr(eliminate, "_FORMED_UP_TO", 0)
    data = table(seed=1)
    chain = CASES["crossed"].model(data)._definition.template.objective.layout.plan.chain
    assert all(level.cells.pairs is not None for level in chain)
    assert_equals_dense(CASES["crossed"], data)


def _informations(objective, x, data):
    kinds = ("observed", "expected", "average", "exact_average")
    return objective.expand(x, objective.prepare(data), kinds).information


@pytest.mark.parametrize(
    "case",
    [
        Case(" + (1 | low) + (1 | b)", {"low": ONE, "b": ONE}, {"scale": "~ z", "method": "ml"}),
        Case(" + (1 | mid)", {"mid": ONE}, {"scale": "~ z", "correlation": hj.AR1("t", "mid")}),
    ],
    ids=["crossed ML", "AR(1) REML"],
)
def test_informations_equal_their_closed_forms(case):
    model = case.model(DATA)
    problem, params = model._definition.problem(model.data), some_params(model)
    (X, y), space = case.fixed(DATA), problem.space
    V = case.covariance(params, DATA, np)
    P = inverse = np.linalg.inv(V)
    gram = X.T @ inverse @ X
    params["coef"] = np.linalg.solve(gram, X.T @ inverse @ y)
    if problem.objective.restricted:
        P = inverse - inverse @ X @ np.linalg.solve(gram, X.T @ inverse)
    x = space.pinned(space.flatten(params), space.held).start
    found = problem.run(_informations, x)

    natural = jax.jit(space.values)

    def at(theta):
        with jax.enable_x64(True):
            return space.unflatten(np.asarray(natural(np.append(x[:3], theta))))

    slopes = np.moveaxis(differences(lambda t: case.covariance(at(t), DATA, np), x[3:]), -1, 0)
    working = slopes @ inverse @ (y - X @ params["coef"])
    expected = np.einsum("iab,jba->ij", P @ slopes, P @ slopes) / 2
    observed = -differences(
        lambda t: differences(lambda t: case.loglik(at(t), DATA, np), t, 2e-4), x[3:], 2e-4
    )
    assert_allclose(found["expected"][3:, 3:], expected, rtol=1e-6, atol=1e-7)
    assert_allclose(found["average"][3:, 3:], working @ P @ working.T / 2, rtol=1e-6, atol=1e-7)
    assert_allclose(found["exact_average"][3:, 3:], (observed + expected) / 2, rtol=1e-4, atol=1e-3)


def routes(formula, data=DATA, **options):
    objective = hj.from_formula(
        f"y ~ x + {formula}", data, **options
    )._definition.template.objective
    found = objective.layout.plan
    parts = [level.member for level in found.chain], found.sparse, found.dense
    return [[objective.factors[member.index] for member in part] for part in parts]


def test_the_route_follows_the_data_and_not_the_order_written():
    assert routes("(1 | top) + (1 | low) + (1 | mid)") == [["low", "mid", "top"], [], []]
    assert routes("(1 | b) + (1 | mid) + (1 | low)") == [["low", "mid"], ["b"], []]
    assert routes("(1 | a) + (1 | b) + (1 | a:b)") == [["a:b", "a"], ["b"], []]
    assert routes("(x | a) + (1 | mid)") == [["a"], ["mid"], []]
    assert routes("(1 | obs) + (1 | top)", correlation=hj.AR1("t", "mid")) == [
        ["obs", "top"],
        [],
        [],
    ]


def test_a_remainder_too_large_for_memory_is_refused_with_its_size():
    rng = np.random.default_rng(0)
    codes = {
        name: rng.permutation(np.arange(400_000) % m)
        for name, m in (("a", 200_000), ("b", 190_000))
    }
    with pytest.raises(hj.InputError, match=r"'b'.*190,000 by 190,000.*GB"):
        hj.fit(
            "y ~ (1 | a) + (1 | b)", {"y": rng.normal(size=400_000), **codes}, integrate="laplace"
        )


def test_no_array_is_quadratic_in_the_rows_or_in_nested_levels(x64):
    low = np.arange(60_000) // 2
    data = pd.DataFrame({"low": low, "mid": low // 5, "top": low // 50, "y": np.cos(low + low**2)})
    model = hj.from_formula("y ~ (1 | top/mid/low)", data.assign(y=data.y + np.sin(data.index)))
    text = jax.jit(lambda y: model.estimate(y).se).lower(model.data["y"]).as_text()
    shapes = {piece.partition(">")[0] for piece in text.split("tensor<")[1:]}
    assert max(np.prod([int(n) for n in shape.split("x")[:-1]]) for shape in shapes) < 100 * len(
        low
    )

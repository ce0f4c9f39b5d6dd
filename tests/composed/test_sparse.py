"""Any sparsity pattern: finding it, and its factors against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import hetjax as hj
from hetjax.engine.latent import sparsity


def edges(kind):
    rng, grid = np.random.default_rng(0), np.arange(180).reshape(12, 15)
    return {
        "lattice": np.hstack(
            [[grid[1:].ravel(), grid[:-1].ravel()], [grid[:, 1:].ravel(), grid[:, :-1].ravel()]]
        ),
        "tree": np.array([np.arange(1, 180), rng.integers(np.arange(1, 180))]),
        "hub": np.array([np.arange(1, 180), np.zeros(179, int)]),
        "crossed": np.array([rng.integers(150, size=400), rng.integers(150, 180, size=400)]),
        "islands": np.array([np.arange(0, 100, 2), np.arange(1, 100, 2)]),
    }[kind]


def precision(kind):
    pairs, rng = edges(kind), np.random.default_rng(1)
    weights = sparse.coo_array((rng.uniform(0.5, 2, pairs.shape[1]), pairs), (180, 180)).toarray()
    return np.diag(0.3 + (weights + weights.T).sum(axis=1)) - weights - weights.T


KINDS = ["lattice", "tree", "hub", "crossed", "islands"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_pattern_is_found_from_products(kind):
    matrix = precision(kind)
    found = sparsity.found(lambda vectors: vectors @ matrix, 180).toarray() != 0
    np.testing.assert_array_equal(found | np.eye(180, dtype=bool), matrix != 0)


@pytest.mark.parametrize("kind", KINDS)
def test_factors_match_dense_algebra(kind, x64):
    matrix, right = precision(kind), np.random.default_rng(2).normal(size=(1, 180))

    @jax.jit
    def results(pattern):
        factored = pattern.factor(pattern.probed(lambda v: (v[0] @ matrix,)))
        root = jax.vmap(pattern.colouring(factored))((jnp.eye(180)[:, None],))[0][:, 0]
        return factored.logdet, pattern.solve(factored, (jnp.asarray(right),))[0], root.T @ root

    logdet, solution, inverse = results(sparsity.pattern(sparsity.symmetric(matrix)))
    assert logdet == pytest.approx(np.linalg.slogdet(matrix)[1], rel=1e-12)
    np.testing.assert_allclose(solution[0], np.linalg.solve(matrix, right[0]), atol=1e-11)
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), atol=1e-11)


def field(p, u, data):
    first, second = data["edges"]
    prior = p["tau"] * jnp.sum((u[first] - u[second]) ** 2) + u @ u
    return jnp.sum(data["y"] * u - jnp.exp(u)) - prior / 2


def counts(kind):
    return {"edges": edges(kind), "y": np.random.default_rng(3).poisson(2.0, 180)}


def test_a_found_a_given_and_a_dense_structure_agree():
    structures = None, "sparse", sparse.csr_array(precision("lattice"))
    dense, *others = (
        hj.marginalize(field, np.zeros(180), each)({"tau": 1.5}, counts("lattice"))
        for each in structures
    )
    np.testing.assert_allclose(others, dense, rtol=1e-12)


def test_a_found_pattern_follows_new_data_and_sees_through_a_zero():
    found, dense = (hj.marginalize(field, np.zeros(180), each) for each in ("sparse", None))
    for tau, kind in [(0.0, "islands"), (1.0, "islands"), (1.0, "tree"), (2.0, "islands")]:
        given = {"tau": tau}, counts(kind)
        assert found(*given) == pytest.approx(dense(*given), rel=1e-12)


def test_wrong_patterns_are_refused(x64):
    with pytest.raises(hj.InputError, match=r"must have shape \(180, 180\)"):
        hj.marginalize(field, np.zeros(180), sparse.eye_array(5))
    wrong = hj.marginalize(field, np.zeros(180), sparse.csr_array(precision("islands")))
    with pytest.raises(hj.InputError, match="structure"):
        wrong({"tau": 1.0}, counts("tree"))
    with pytest.raises(hj.InputError, match="plain numbers"):
        jax.jit(hj.marginalize(field, np.zeros(180), "sparse"))({"tau": 1.0}, counts("tree"))


def test_a_constraint_on_the_sum_gives_the_dense_answer():
    def constrained(params, u, y):
        return field(params, u, y) - jnp.sum(u) ** 2

    dense, found = (
        hj.marginalize(constrained, np.zeros(180), each)({"tau": 1.5}, counts("lattice"))
        for each in (None, "sparse")
    )
    assert found == pytest.approx(dense, rel=1e-12)

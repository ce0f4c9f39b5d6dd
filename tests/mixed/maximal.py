"""A psycholinguist's design: every subject sees every item, under three two-level factors."""

import numpy as np
import pandas as pd


def formula(response="y", slopes="a*b*c", fixed="a*b*c"):
    return f"{response} ~ {fixed} + ({slopes} | subj) + ({slopes} | item)"


def simulated(seed, subjects=56, items=32):
    rng = np.random.default_rng(seed)
    subj, item = np.indices((subjects, items)).reshape(2, -1)
    a, b, c = (((subj + item) >> bit) % 2 * 2.0 - 1 for bit in range(3))
    X = np.column_stack([a**0, a, b, c, a * b, a * c, b * c, a * b * c])
    eta = X @ [0.5, 0.3, -0.2, 0.1, 0.1, 0, 0, 0]
    for codes, sd in ((subj, [0.5, 0.2, 0.15, 0.1]), (item, [0.5, 0.3, 0.1, 0.05])):
        eta += np.sum(X[:, :4] * (rng.normal(size=(codes.max() + 1, 4)) * sd)[codes], axis=1)
    responses = {"y": rng.normal(eta), "hit": rng.binomial(1, 1 / (1 + np.exp(-eta)))}
    return pd.DataFrame({"subj": subj, "item": item, "a": a, "b": b, "c": c, **responses})

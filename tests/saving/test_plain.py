"""Values of every kind come back from a file as they went in."""

import datetime
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from hetjax.api.saved import archive

DAYS = pd.date_range("2020-03-28", periods=3)
VECTORS = {
    "floats": np.array([1.5, np.nan, -np.inf], np.float32),
    "integers": np.array([2**63 + 1, 0, 1], np.uint64),
    "booleans": [True, False, True],
    "text": ["é", None, "a\0"],
    "masked": pd.array([2**60 + 1, None, 3], "Int64"),
    "masked booleans": pd.array([True, None, False]),
    "ordered": pd.Categorical(["b", None, "a"], ["z", "b", "a"], ordered=True),
    "bins": pd.cut([1.0, 2.0, 7.0], 2),
    "days": DAYS.to_numpy(),
    "zoned": DAYS.tz_localize("Europe/London"),
    "periods": DAYS.to_period("D"),
    "gaps": DAYS - DAYS[0],
    "mixed": np.array([1, "1", 2.5], object),
    "dates": [datetime.date(2020, 1, 1), datetime.time(1), datetime.datetime(2020, 1, 1, 3)],
    "others": [Decimal("0.10"), uuid.UUID(int=5), b"\xff"],
    "tuples": [(1, "a"), (2, "b"), (1, "a")],
}


def again(value):
    return archive.unpack(archive.pack({"value": value}), "file")["value"]


@pytest.mark.parametrize("values", VECTORS.values(), ids=VECTORS)
def test_a_vector_as_a_column_and_as_an_index(values):
    series = pd.Series(values, name="v")
    frame = pd.DataFrame({"a": series, 3: 1.0}).set_axis(pd.Index(series, tupleize_cols=False))
    pd.testing.assert_series_equal(again(series), series, check_exact=True)
    pd.testing.assert_frame_equal(again(frame), frame, check_exact=True, check_freq=False)


def test_nests_matrices_and_other_indexes():
    nest = {"a": [1, (2.0, None)], (1, 2): float("inf"), "list": ["array", 0], "big": 10**30}
    assert again(nest) == nest
    for index in (pd.RangeIndex(9, 0, -2), pd.MultiIndex.from_product([["b", "a"], DAYS])):
        pd.testing.assert_index_equal(again(index), index, exact=True)
    matrix = sparse.coo_array(np.tri(3))
    assert (again(matrix).toarray() == matrix.toarray()).all()

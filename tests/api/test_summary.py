import numpy as np
import pytest

import hetjax as hj
from tests.support import MEAN, SCALE, frame


def test_text_shows_the_model_and_its_numbers():
    fit = hj.fit(MEAN, frame(nu=4), scale=SCALE, family="t")
    lines = [line.split() for line in str(fit.summary()).splitlines()]
    assert lines[0] == ["Student", "t", "regression", "by", "ML"]
    assert ["Log-likelihood", f"{fit.loglik:.4f}"] in lines
    assert ["nu", f"{fit.params['nu']:.5g}", f"{fit.se['nu']:.5g}"] in lines
    assert ["z", f"{fit.coef['z']:.5g}", f"{fit.coef_se['z']:.5g}"] in [line[:3] for line in lines]


def test_labels_are_escaped_in_html():
    data = frame().assign(g=np.resize(["a", "<script>alert(1)</script>", "<b>&"], 80))
    data["<i>"] = 2 * data.x
    with pytest.warns(hj.FitWarning, match="Dropped '<i>'"):
        fit = hj.fit("y ~ C(g, contr.treatment('a')) + x + `<i>`", data, scale="~ I(x<z)")
    html = fit._repr_html_()
    assert html == fit.summary()._repr_html_()
    assert "&lt;script&gt;" in html
    assert not any(raw in html for raw in ("<script", "<b>", "<i>", "x<z"))


def test_changing_a_result_does_not_change_the_fit():
    fit = hj.fit(MEAN, frame())
    before = str(fit.summary()), fit.vcov.sum(axis=None)
    coef, vcov = fit.coef, fit.vcov
    fit.params["coef"][:] = fit.se["coef"][:] = coef.iloc[:] = vcov.iloc[:, :] = 0
    assert (str(fit.summary()), fit.vcov.sum(axis=None)) == before
    with pytest.raises(ValueError, match="read-only"):
        fit.model.data["y"][0] = 0

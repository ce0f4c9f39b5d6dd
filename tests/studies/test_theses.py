"""One small cell of each study that bench/reruns.py runs, against printed or exact values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from theses import familywise, gumedze, gumedze_tables, taylor, taylor_tables
from theses.figures import FAR, PRINTED, Figure, Table, rate, write_into

QUIET = {"progress": False}


def assert_near(figures, count):
    assert len(figures) == count
    assert all(figure.distance < FAR for figure in figures), list(map(str, figures))


def test_taylors_study_with_nu_known():
    methods = "ml", "modified_profile"
    study = taylor.known_nu({"n": [20], "nu": [3]}, 1000, methods, **QUIET)
    for measure in ("mean", "sd"):
        assert_near(taylor_tables.estimates(study, "known_nu", measure).compared, 8)
    ml, restricted = study.summary(taylor.TRUTH).bias.xs("scale_coef.Intercept", level="quantity")
    assert ml < -0.15 < restricted


def test_taylors_study_with_nu_estimated():
    study = taylor.estimated_nu({"n": [100], "nu": [3]}, 500, ["ml"], **QUIET)
    assert_near(taylor_tables.estimates(study, "unknown_nu", "mean").compared, 5)
    assert_near(taylor_tables.estimates(study, "unknown_nu", "sd").compared, 4)


def test_taylors_asymptotic_errors():
    cell = PRINTED["known_nu-asymptotic_se"]["cells"][0]
    errors = taylor.asymptotic_errors(np.linspace(0, 10, cell["n"]), cell["nu"])
    assert_allclose(errors, cell["se"], atol=5e-4)


def test_gumedzes_size_and_power_in_regression():
    """The likelihood ratio rises with t^2, whose law is known."""
    cells = [{"n": 30, "shift": shift} for shift in (0, 2)]
    study = gumedze.nested(gumedze.Line, cells, 200, 499, ["t2", "lrt"], **QUIET)
    results = gumedze_tables.Results(study)
    for cell, expected in zip(
        cells, [0.05, PRINTED["power-lm"]["recomputed"]["lrt"][1]], strict=True
    ):
        by_t2, by_lrt = (results.column(cell, test, "rejects_5") for test in ("t2", "lrt"))
        assert_array_equal(by_lrt, by_t2)
        assert rate(by_lrt, expected, 20_000).distance < FAR
    shares = stats.beta.sf(results.column(cells[0], "t2", "threshold_5") / 28, 0.5, 13.5)
    assert abs(shares.mean() - 0.05) < FAR * stats.sem(shares)
    assert not results.frame.screened.any()


def test_gumedzes_thresholds_in_the_one_way_model():
    cell, printed = {"g": 12, "r": 3, "gamma": 1}, PRINTED["table-6.7"]
    cells = [cell | {"shift": 0}]
    study = gumedze.nested(gumedze.OneWay, cells, 40, tests=["score_expected"], **QUIET)
    results, row = gumedze_tables.Results(study), printed["cells"].index([12, 3, 1])
    figures = [
        results.threshold(cell, "score_expected", m, printed[m][row][0]) for m in ("mean", "sd")
    ]
    assert_near(figures, 2)


def test_the_score_tests_critical_values_have_the_sizes_in_closed_form():
    for law, size in {"right": 0.05, "exact": PRINTED["table-5.8"]["exact"][0][8]}.items():
        t2 = 1 + np.sqrt(gumedze_tables.critical_value(law, 0.05, {"n": 30}) * 2 * 27 / 28)
        assert_allclose(stats.beta.sf(t2 / 28, 0.5, 13.5), size, rtol=1e-6)


def test_the_order_statistic_procedure_holds_its_error_rate_only_without_outliers():
    null = familywise.null_draws([None], 4000, **QUIET).to_frame()
    frame = familywise.data_sets([None], [(0, 0), (1, 8)], 2000, **QUIET).to_frame()
    clean, planted = (familywise.outcomes(null, frame[frame.outliers == k]) for k in (0, 1))
    assert rate(clean["down"][0], 0.05, 4000).distance < FAR
    assert_array_equal(clean["down"][0], clean["first"][0])
    assert clean["up"][0].mean() > 0.09
    assert planted["down"][1].mean() > 0.98
    # Bonferroni's bound for the largest t^2 is nearly sharp.
    t2 = 28 * stats.beta.isf(0.05 / 30, 0.5, 13.5)
    bound = 27 * np.log(27 / (28 - t2)) - np.log(t2)
    assert_allclose(familywise.thresholds(null, frame)[0], bound, rtol=0.04)


def test_tables_mark_disagreement_and_replace_only_themselves(tmp_path):
    near, far = Figure(0.5, 0.0101, 0.52, 0.01), Figure(-0.5, 0.01, 0.54, 0.01)
    page = tmp_path / "page.md"
    page.write_text("<!-- one -->\n| old |\n|---|\n\nText.\n\n| kept |\n")
    write_into(page, {"one": Table(["a", "b"], [[near, far]])})
    table = "| a | b |\n|---|---|\n| 0.500 (11) / 0.520 | **\N{MINUS SIGN}0.500 (10) / 0.540** |"
    assert page.read_text("utf-8") == f"<!-- one -->\n{table}\n\nText.\n\n| kept |\n"
    with pytest.raises(ValueError, match="<!-- two -->"):
        write_into(page, {"two": Table([], [])})

"""The orthodont analyses of Gumedze (2008), against independent recomputations."""

import functools

import numpy as np
import pandas as pd
import pytest

import hetjax as hj
from tests.mixed.dense import DENTAL
from tests.support import cases

CASES = {case["id"]: case for case in cases("outliers.json")}
DATA = hj.datasets.orthodont().set_index("obs", drop=False)
INFORMATIONS = ("observed", "expected", "average", "exact_average")
SUBJECTS = DATA.subject.unique()
FIRST_BOY_LAST = pd.Categorical(DATA.subject, [*sorted(SUBJECTS[1:]), SUBJECTS[0]])
COMPONENTS = {"subject": (0, 0), "cov": (0, 1), "subject_age": (1, 1)}


@functools.cache
def fitted(name):
    match name:
        case "lm":
            with pytest.warns(hj.FitWarning, match="aliased"):
                return hj.fit(
                    "distance ~ age_c * male + subject", DATA.assign(subject=FIRST_BOY_LAST)
                )
        case "m0":
            return hj.fit(DENTAL, DATA)
        case "m1":
            return hj.fit(f"{DENTAL} + (0 + male | obs)", DATA)
        case "m2":
            return scanned("m1").downweight([34, 35, 49, 73])
        case "m3":
            return scanned("m2", by="subject").downweight(SUBJECTS[[9, 25, 26]])
        case "m4":
            return scanned("m3", by="subject", term="age_c", test="t2").downweight(
                SUBJECTS[[3, 17]]
            )
        case "lm-m1":
            return scanned("lm").downweight([34, 35, 49, 52])


@functools.cache
def scanned(name, **options):
    return fitted(name).outliers(**options)


def in_order(values):
    """The reference numbers subjects as they come in the data."""
    return values.loc[SUBJECTS] if values.index.name == "subject" else values


def close(actual, expected, rtol=1e-6, atol=1e-6):
    np.testing.assert_allclose(actual, np.array(expected, float), rtol=rtol, atol=atol)


SLOPE = {"by": "subject", "term": "age_c"}
BOTH = {"by": "subject", "term": ("Intercept", "age_c")}
SCANS = {
    "scan-lm": ("lm", {}),
    "scan-rc-m0": ("m0", {}),
    "scan-rc-m1": ("m1", {}),
    "scan-subject-intercept-m0": ("m0", {"by": "subject"}),
    "scan-subject-intercept-m2": ("m2", {"by": "subject"}),
    "scan-subject-slope-m0": ("m0", SLOPE),
    "scan-subject-slope-m2": ("m2", SLOPE),
    "scan-subject-both-m0": ("m0", BOTH),
    "scan-subject-both-m2": ("m2", BOTH),
    "scan-subject-errors-m0": ("m0", {"by": "subject", "shift": "common"}),
}


@pytest.mark.parametrize("name", SCANS)
def test_likelihood_ratios_and_the_shifted_fits(name):
    case, (model, options) = CASES[name], SCANS[name]
    scan = scanned(model, **options)
    table, params = in_order(scan.table), scan.params
    order = scan.table.index.get_indexer(table.index)
    close(table.statistic, case["lrt"], rtol=0)
    columns = {"t2": "t2", "omega": "omega"}
    columns |= {"omega_intercept": "omega.Intercept", "omega_slope": "omega.age_c"}
    sigma2 = np.exp(2 * params["scale_coef"][order, 0])
    for key in columns.keys() & case.keys():
        close(table[columns[key]], case[key], rtol=1e-4)
    close(sigma2, case["sigma2"], rtol=1e-4)
    close(table.variance, table.omega * sigma2)
    for key, (i, j) in COMPONENTS.items():
        key = key if key == "cov" else f"var_{key}"
        if key in case:
            close(params["varcomp"]["subject"][order, i, j], case[key], rtol=1e-4)
    if "cook_fixed" in case:
        close(in_order(scan.cooks_distance()), case["cook_fixed"], rtol=1e-4)
    assert set(table.status) <= {"converged", "boundary"}
    if "g_singular_at" in case:
        assert list(np.flatnonzero(table.status == "boundary") + 1) == case["g_singular_at"]


def other_tests():
    for name in SCANS:
        for key in CASES[name]:
            information = next((k for k in INFORMATIONS[::-1] if key.endswith(f"_{k}")), None)
            test = key.removesuffix(f"_{information}")
            if test in ("partial_lrt", "score", "partial_score", "one_step_a", "one_step_b"):
                yield pytest.param(name, key, test, information, id=f"{name}-{key}")


@pytest.mark.parametrize(("name", "key", "test", "information"), list(other_tests()))
def test_partial_score_and_one_step_statistics(name, key, test, information):
    case, (model, options) = CASES[name], SCANS[name]
    table = in_order(fitted(model).outliers(**options, test=test, information=information).table)
    close(table.statistic, case[key], rtol=1e-5)
    assert list(table.status == "step_failed") == [value is None for value in case[key]]
    omega = "partial_omega" if test == "partial_lrt" else f"{key}_omega"
    if omega in case:
        close(table.omega, case[omega], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "model", "by"),
    [
        ("scan-lm", "lm", None),
        ("scan-rc-m0", "m0", None),
        ("scan-rc-m1", "m1", None),
        ("cook-subject-deletion", "m0", "subject"),
    ],
)
def test_cooks_distances_for_the_variances(name, model, by):
    kinds = {
        "cook_variance_expected": ("variance", "expected"),
        "cook_variance_average": ("variance", "average"),
        "cook_variance_expected_ratio_scale": ("variance_ratio", "expected"),
    }
    for key in kinds.keys() & CASES[name].keys():
        kind, information = kinds[key]
        distances = fitted(model).cooks_distance(kind, by, information=information)
        close(in_order(distances), CASES[name][key], rtol=1e-4)


def boys(name):
    return scanned(name, by="sex", shift="common", test="t2").downweight("male")


FITS = {
    "fit-lm-m0": lambda: fitted("lm"),
    "fit-lm-m1": lambda: fitted("lm-m1"),
    "fit-lm-m2-deleted": lambda: scanned("lm").delete([34, 35, 49, 52]),
    "fit-lm-m3": lambda: boys("lm-m1"),
    "fit-rc-m0": lambda: fitted("m0"),
    "fit-rc-m1": lambda: boys("m0"),
    "fit-rc-m2": lambda: fitted("m2"),
    "fit-rc-m3-deleted": lambda: scanned("m0").delete([34, 35, 36, 49, 52]),
    "fit-rc-m3-subjects": lambda: fitted("m3"),
    "fit-rc-m4": lambda: fitted("m4"),
    "fit-rc-m5-deleted": lambda: scanned("m0", by="subject").delete(SUBJECTS[[8, 12]]),
}


def path_of(component, fit):
    subject = {"subject": "Intercept", "cov": "Intercept,age_c", "subject_age": "age_c"}
    if component in subject:
        return f"varcomp.subject.{subject[component]}"
    if component == "boys":
        return (
            "varcomp.obs.male" if "obs" in fit.varcomp else "varcomp.shift sex male common.effect"
        )
    kind, number = component[0], int(component[1:])
    if kind == "d":
        return f"varcomp.shift.row {number}"
    term = "Intercept" if kind == "s" else "age_c"
    return f"varcomp.effect_shift.subject {SUBJECTS[number - 1]} {term}"


@pytest.mark.filterwarnings("ignore:Dropped .* aliased")
@pytest.mark.parametrize("name", FITS)
def test_null_downweighted_and_deleted_fits(name):
    case, fit = CASES[name], FITS[name]()
    assert fit.nobs == case["n"]
    assert fit.singular == (name == "fit-rc-m4")
    close(-2 * fit.loglik, case["reml_criterion"], rtol=0)
    coefficients = ["Intercept", "age_c", "male", "age_c:male"]
    close(fit.coef[coefficients], list(case["beta"].values()), rtol=1e-5)
    close(fit.coef_se[coefficients], list(case["se_beta"].values()), rtol=1e-5)
    close(fit.sigma**2, case["components"]["sigma2"], rtol=1e-5)
    own = [key for key in case["components"] if key != "sigma2"]
    paths = [path_of(key, fit) for key in own]
    for information in ("expected", "average") if own else ():
        table = fit.table(paths, information)
        close(table.estimate, [case["components"][key] for key in own], rtol=1e-4)
        if not fit.singular:  # at a singular G the reference's are only formal
            close(table.se, [case[f"se_components_{information}"][key] for key in own], rtol=1e-4)


def test_a_distant_maximum_is_found_though_t2_is_below_one():
    case = CASES["second-mode"]
    scan = hj.fit(
        "y ~ 1 + (1 | group)", pd.DataFrame({k: case[k] for k in ("y", "group")})
    ).outliers()
    first = scan.table.iloc[0]
    close([first.t2, first.statistic], [case["t2"], case["lrt_global"]], rtol=0)
    close(first.omega, case["omega"], rtol=1e-4)
    fit = scan.downweight(0)
    close([fit.sigma**2, fit.shifts.omega.iloc[0]], [case["sigma2"], case["omega"]], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "key", "options", "refit"),
    [
        ("lm", "lrt", {}, "all"),
        ("lm", "t2", {"test": "t2"}, "all"),
        *(("lm", f"score_{k}", {"test": "score", "information": k}, "all") for k in INFORMATIONS),
        *(
            (model, *rest)
            for model in ("m0", "m1")
            for rest in [
                ("lrt", {}, "all"),
                ("t2", {"test": "t2"}, "all"),
                ("partial_lrt", {"test": "partial_lrt"}, "all"),
                ("partial_lrt_ratios_fixed", {"test": "partial_lrt"}, "scale"),
            ]
        ),
    ],
)
def test_thresholds_are_within_monte_carlo_error(name, key, options, refit):
    case = CASES["thresholds-lm" if name == "lm" else f"thresholds-rc-{name}"]
    draws = {"lm": 10_000, "m0": 2000, "m1": 500}[name]
    scan = scanned(name, **options).calibrate(draws, 4, refit=refit)
    expected = np.array(case[f"{key}_mcse"]) * np.sqrt(case["draws"] / draws)
    error = np.hypot(expected, case[f"{key}_mcse"])
    assert (np.abs(scan.thresholds - case[key]) < 3.5 * error).all()
    if name == "lm":
        np.testing.assert_allclose(scan.thresholds_se, expected, rtol=0.35)
    if key == "lrt":
        flagged = case["flagged"] or [35, 49, 34]
        assert sorted(scan.flagged.index[scan.flagged]) == sorted(flagged)

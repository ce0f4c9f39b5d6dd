"""Counts and binary data. With --other, the same kinds of step on other data."""

import sys

import numpy as np
from steps import read, report, step

import hetjax as hj

if "--other" in sys.argv:
    rng = np.random.default_rng(0)
    first, second = read("cake"), read("sleepstudy")
    first["u"], first["angle"] = rng.normal(size=270), rng.negative_binomial(2, 8 / first.angle)
    second["n"], second["late"] = 9, second.days // 4
    second["k"] = rng.binomial(9, second.reaction / 600)
    y, f, x, g = "angle", "recipe", "u", "replicate"
    k, n, p, h = "k", "n", "late", "subject"
else:
    first, second = read("grouseticks"), read("cbpp")
    y, f, x, g = "ticks", "year", "height_c", "location"
    k, n, p, h = "incidence", "size", "period", "herd"

small = hj.fit(f"{y} ~ {f}", first, family="poisson")
step("Poisson", small.summary(), small.loglik)
large = hj.fit(f"{y} ~ {f} + {x}", first, family="poisson")
step("one more column", large.summary(), large.loglik)
step("its test", hj.compare(small, large))
step("dispersion", (large.residuals("pearson") ** 2).mean())
wide = hj.fit(f"{y} ~ {f} + {x}", first, family="negbin")
step("negative binomial", wide.summary(), wide.loglik)
wide = hj.fit(f"{y} ~ {f} * {x}", first, family="negbin")
step("an interaction", wide.summary(), wide.loglik)
step("prediction", wide.predict(first.head(), interval="confidence"))
mixed = hj.fit(f"{y} ~ {f} + (1 | {g})", first, family="poisson")
step("Poisson, mixed", mixed.summary(), mixed.loglik)
larger = hj.fit(f"{y} ~ {f} + {x} + (1 | {g})", first, family="poisson")
step("with a slope", larger.summary(), larger.loglik)
step("the slope's test", hj.compare(mixed, larger))
step("predicted effects", larger.ranef())

plain = hj.fit(f"{k} ~ C({p})", second, family="binomial", trials=n)
step("binomial", plain.summary(), plain.loglik)
step("profile intervals", plain.confint(method="profile"))
null = hj.fit(f"{k} ~ 1 + (1 | {h})", second, family="binomial", trials=n)
step("binomial, mixed", null.summary(), null.loglik)
fit = hj.fit(f"{k} ~ C({p}) + (1 | {h})", second, family="binomial", trials=n)
step("with a factor", fit.summary(), fit.loglik)
step("the factor's test", hj.compare(null, fit))
step("fitted probabilities", fit.predict(second.head()))
first["some"] = (first[y] > 0).astype(int)
binary = hj.fit(f"some ~ {f} + {x} + (1 | {g})", first, family="binomial")
step("binary, mixed", binary.summary(), binary.loglik)
report()

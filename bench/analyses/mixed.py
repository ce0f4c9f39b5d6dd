"""Linear mixed models. With --other, the same kinds of step on other data."""

import sys

import numpy as np
from steps import read, report, step

import hetjax as hj

if "--other" in sys.argv:
    rng = np.random.default_rng(0)
    first, second = read("orthodont"), read("ovary").head(240)
    y, x, g = "distance", "age", "subject"
    v, a, b, c, h = "follicles", "sin_t", "cos_t", "visit", "mare"
    third = first.assign(z=rng.normal(size=108), row=rng.integers(20, size=108))
    third["z"] += rng.normal(size=20)[third.row] + third.distance
    crossed = "z ~ age + (1 | subject) + (1 | row)"
else:
    first, second, third = read("sleepstudy"), read("ratpupweight"), read("penicillin")
    y, x, g = "reaction", "days", "subject"
    v, a, b, c, h = "weight", "treatment", "sex", "litter_size", "litter"
    crossed = "diameter ~ 1 + (1 | plate) + (1 | sample)"

level = hj.fit(f"{y} ~ {x} + (1 | {g})", first)
step("random intercepts", level.summary(), level.loglik)
fit = hj.fit(f"{y} ~ {x} + ({x} | {g})", first)
step("random slopes", fit.summary(), fit.loglik)
step("their test", hj.compare(level, fit))
curved = hj.fit(f"{y} ~ {x} + I({x}**2) + ({x} | {g})", first, method="ml")
step("a square, by ML", curved.summary(), curved.loglik)
straight = hj.fit(f"{y} ~ {x} + ({x} | {g})", first, method="ml")
step("its test", hj.compare(straight, curved), straight.loglik)
step("a profile interval", straight.confint(f"coef.{x}", method="profile"))
step("predicted effects", fit.ranef())
step("prediction", fit.predict(first.head()))
step("residuals", fit.residuals().describe())

pups = hj.fit(f"{v} ~ {a} + {b} + (1 | {h})", second)
step("other data", pups.summary(), pups.loglik)
pups = hj.fit(f"{v} ~ {a} * {b} + {c} + (1 | {h})", second)
step("more columns", pups.summary(), pups.loglik)
step("analysis of variance", pups.anova())
step("by Kenward and Roger", pups.anova(df="kenward_roger"))
pups = hj.fit(f"{v} ~ {a} + {b} + {c} + (1 | {h})", second, method="ml")
step("fewer, by ML", pups.summary(), pups.loglik)
step("profile intervals", pups.confint(["sd", "sigma"], method="profile"))
step("population prediction", pups.predict(second.head(), random="zero"))

fit = hj.fit(crossed, third)
step("crossed factors", fit.summary(), fit.loglik)
step("their effects", fit.ranef())
report()

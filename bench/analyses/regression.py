"""Regression with a scale model. With --other, the same kinds of step on other data."""

import sys

from steps import read, report, step

import hetjax as hj

if "--other" in sys.argv:
    first, second = read("stackloss"), read("orthodont")
    y, x, z = "stack_loss", "air_flow", "water_temp"
    v, u, f = "distance", "age", "sex"
else:
    first, second = read("trees"), read("cats")
    y, x, z = "volume", "diameter", "height"
    v, u, f = "heart_wt", "body_wt", "sex"

fit = hj.fit(f"log({y}) ~ log({x})", first)
step("one column", fit.summary(), fit.loglik)
fit = hj.fit(f"log({y}) ~ log({x}) + log({z})", first)
step("two columns", fit.summary(), fit.loglik)
step("residuals", fit.residuals("studentized").describe())
scaled = hj.fit(f"log({y}) ~ log({x}) + log({z})", first, scale=f"~ {z}")
step("a scale model", scaled.summary(), scaled.loglik)
step("its test", hj.compare(fit, scaled))
step("intervals", scaled.confint())

null = hj.fit(f"{v} ~ {u}", second, method="ml")
step("other data, by ML", null.summary(), null.loglik)
step("Breusch-Pagan", hj.score_test(null, scale=f"~ {u}"))
small = hj.fit(f"{v} ~ {u}", second, scale=f"~ {u}", method="ml")
step("its scale", small.summary(), small.loglik)
large = hj.fit(f"{v} ~ {u} * {f}", second, scale=f"~ {u}", method="ml")
step("an interaction", large.summary(), large.loglik)
step("its likelihood ratio", hj.compare(small, large))
fit = hj.fit(f"{v} ~ {u} * {f}", second, scale=f"~ {u} + {f}")
step("two scale columns, by REML", fit.summary(), fit.loglik)
step("analysis of variance", fit.anova())
step("prediction", fit.predict(second.head(), interval="confidence"))
step("scaled residuals", fit.residuals("scaled").describe())
robust = hj.fit(f"{v} ~ {u}", second, scale=f"~ {u}", family=hj.StudentT(4))
step("t errors", robust.summary(), robust.loglik)
robust = hj.fit(f"{v} ~ {u} + {f}", second, scale=f"~ {u}", family=hj.StudentT(4))
step("one more column", robust.summary(), robust.loglik)
step("a profile interval", robust.confint(f"scale_coef.{u}", method="profile"))
report()

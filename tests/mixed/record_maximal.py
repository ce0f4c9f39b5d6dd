"""Writes lme4's REML log-likelihoods for the maximal model. Run it as a module; it needs R."""

import json
import subprocess

from tests.mixed import maximal
from tests.support import DATA

SCRIPT = f"""
data <- read.csv(file("stdin"))
control <- lme4::lmerControl(calc.derivs = FALSE)
fit <- suppressMessages(lme4::lmer({maximal.formula()}, data, control = control))
cat(format(packageVersion("lme4")), format(as.numeric(logLik(fit)), digits = 12))
"""

if __name__ == "__main__":
    values = []
    for seed in range(20):
        data = maximal.simulated(seed).to_csv()
        version, value = subprocess.check_output(
            ["Rscript", "-e", SCRIPT], input=data, text=True
        ).split()
        values.append(float(value))
        (DATA / "maximal.json").write_text(json.dumps({"lme4": version, "loglik": values}) + "\n")

# Times one peer of wide.py on a formula and a file. Prints its seconds and log-likelihood.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
formula <- as.formula(arguments[3])
invisible(suppressWarnings(loadNamespace(if (arguments[1] == "glmmTMB") "glmmTMB" else "lme4")))
seconds <- system.time(fit <- suppressMessages(suppressWarnings(switch(
  arguments[1],
  lmer = lme4::lmer(formula, data),
  glmer = lme4::glmer(formula, data, arguments[4]),
  glmmTMB = glmmTMB::glmmTMB(formula, data, arguments[4])))))[["elapsed"]]
cat(seconds, format(if (arguments[1] == "glmmTMB") -fit$fit$objective else as.numeric(logLik(fit)), digits = 12))

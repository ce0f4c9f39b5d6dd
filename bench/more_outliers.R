# Fits a model, and then the same with one more random effect for each of some rows.
# Arguments: the model's name, a CSV file, and the rows from zero. Prints the seconds for the null
# fit, the mean seconds for a row, and the rows' likelihood ratios.
suppressMessages({library(glmmTMB); library(nlme)})
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[2], stringsAsFactors = TRUE)
data$one <- factor(1)

by_tmb <- function(formula, family) function(data, shifted) {
  formula <- as.formula(paste(formula, if (shifted) "+ (0 + d | one)"))
  -suppressWarnings(glmmTMB(formula, data, family, se = FALSE))$fit$objective
}
by_nlme <- function(data, shifted) {
  effects <- if (shifted) pdBlocked(list(pdSymm(~time), pdIdent(~ 0 + d))) else pdSymm(~time)
  control <- lmeControl(apVar = FALSE, returnObject = TRUE, msMaxIter = 200)
  logLik(suppressWarnings(lme(weight ~ time * factor(diet), data, list(chick = effects),
    corCAR1(form = ~ time | chick), varExp(form = ~time), control = control)))
}
loglik <- switch(args[1],
  ticks = by_tmb("ticks ~ year + height_c + (1 | brood) + (1 | location)", nbinom2),
  herds = by_tmb("cbind(incidence, size - incidence) ~ period + (1 | herd)", binomial),
  chicks = by_nlme
)

rows <- as.integer(args[-(1:2)]) + 1
invisible(loglik(data, FALSE))
first <- system.time(null <- loglik(data, FALSE))
rest <- system.time(shifted <- sapply(rows, function(row) {
  data$d <- as.numeric(seq_len(nrow(data)) == row)
  loglik(data, TRUE)
}))
cat(format(c(first[["elapsed"]], rest[["elapsed"]] / length(rows), 2 * (shifted - null)), digits = 15))

# Writes the peers' values that test_generalised.py reads. Run it in tests/data.
# Each likelihood ratio is of an explicit model, with one more random effect for one unit.
suppressMessages({library(glmmTMB); library(metafor)})
cbpp <- read.csv("../../hetjax/datasets/cbpp.csv", stringsAsFactors = TRUE)
ticks <- read.csv("grouseticks.csv", stringsAsFactors = TRUE)
bcg <- read.csv("bcg.csv")

scan <- function(formula, data, family, by, levels, reml = FALSE) {
  data$one <- factor(1)
  fitted <- function(formula, ...) suppressWarnings(glmmTMB(as.formula(formula), data, family, REML = reml, ...))
  null <- fitted(formula)
  sapply(levels, function(level) {
    data$d <<- as.numeric(data[[by]] == level)
    max(2 * (null$fit$objective - fitted(paste(formula, "+ (0 + d | one)"))$fit$objective), 0)
  })
}
herds <- levels(cbpp$herd)
places <- levels(ticks$location)[1:12]
logit <- "cbind(incidence, size - incidence) ~ period"
found <- list(
  herds = scan(paste(logit, "+ (1 | herd)"), cbpp, binomial, "herd", herds),
  herds_reml = scan(paste(logit, "+ (1 | herd)"), cbpp, binomial, "herd", herds, reml = TRUE),
  herds_without_effects = scan(logit, cbpp, binomial, "herd", herds),
  places = scan("ticks ~ year + height_c + (1 | brood) + (1 | location)", ticks, nbinom2, "location", places)
)

# Each study in turn has a variance added to its known one, over which the fit is profiled. The last
# is moved, since the trials have no clear outlier.
bcg$yi[13] <- 2.5
pooled <- function(added) rma(bcg$yi, bcg$vi + added, method = "REML", control = list(threshold = 1e-12))
studies <- t(sapply(seq_len(nrow(bcg)), function(i) {
  own <- seq_len(nrow(bcg)) == i
  best <- optimize(function(v) logLik(pooled(v * own)), c(0, 30), maximum = TRUE, tol = 1e-9)
  fit <- pooled(best$maximum * own)
  c(2 * (logLik(fit) - logLik(pooled(0))), best$maximum, coef(fit), fit$se)
}))
colnames(studies) <- c("statistic", "variance", "estimate", "se")

versions <- lapply(c(glmmTMB = "glmmTMB", metafor = "metafor"), function(name) format(packageVersion(name)))
jsonlite::write_json(c(list(versions = versions), lapply(found, as.list), list(studies = as.list(as.data.frame(studies)))),
  "shifts.json", auto_unbox = TRUE, digits = I(10))

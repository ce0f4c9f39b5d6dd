# Prints the seconds for a first table of means with all pairs, and for a later one; then the sum of
# the adjusted p-values. Arguments: the case's name, and its data. The first includes loading emmeans.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
case <- arguments[1]
fit <- suppressWarnings(switch(case,
  factorial = lm(breaks ~ wool * tension, data),
  binomial = glmmTMB::glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), data, binomial),
  inflated = glmmTMB::glmmTMB(count ~ spp + mined + (1 | site), data, glmmTMB::nbinom2, ziformula = ~mined),
  lme4::lmer(yield ~ variety * factor(nitro) + (1 | block / variety), data)))
both <- function() {
  means <- switch(case,
    factorial = emmeans::emmeans(fit, ~ wool * tension),
    binomial = emmeans::regrid(emmeans::emmeans(fit, ~period)),
    inflated = emmeans::emmeans(fit, ~spp, component = "response"),
    emmeans::emmeans(fit, ~ variety | nitro, lmer.df = sub("_", "-", case)))
  summary(means)
  sum(summary(pairs(means), infer = TRUE)$p.value)
}
first <- system.time(total <- both())[["elapsed"]]
cat(first, median(replicate(7, system.time(both())[["elapsed"]])), total)

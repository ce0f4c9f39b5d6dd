# Times lme4, and prints the seconds for one fit followed by log-likelihoods.
# Arguments: a CSV file, a formula, "reml" or "ml", repeats, and optionally a file of responses.
# With responses it times `refit` on each, and gives the log-likelihood of a fresh `lmer`.
suppressMessages(library(lme4))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
formula <- as.formula(args[2])
quietly <- function(code) suppressWarnings(suppressMessages(code))
one <- function(data) quietly(lmer(formula, data, REML = args[3] == "reml"))
repeats <- as.integer(args[4])

if (length(args) == 4) {
  if (repeats > 1) invisible(one(data))
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) {
    start <- Sys.time()
    fit <- one(data)
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  out <- c(median(seconds), logLik(fit))
} else {
  Y <- matrix(readBin(args[5], "double", repeats * nrow(data)), nrow(data))
  fit <- one(data)
  seconds <- system.time(apply(Y, 2, function(y) logLik(quietly(refit(fit, y)))))[["elapsed"]]
  afresh <- function(y) {
    data[[all.vars(formula)[1]]] <- y
    logLik(one(data))
  }
  out <- c(seconds / repeats, apply(Y, 2, afresh))
}
cat(format(out, digits = 15))

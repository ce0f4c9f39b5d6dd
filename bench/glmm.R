# Times glmer or glmmTMB with standard errors, and prints the seconds for one fit followed by
# log-likelihoods. Arguments: the function, a CSV file, a formula, the family, repeats, and
# optionally a file of responses. These replace `incidence`, and are each fitted in the quickest way
# that the package has: by `refit` for glmer, and afresh for glmmTMB.
args <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(if (args[1] == "glmer") "lme4" else "glmmTMB", character.only = TRUE))
data <- read.csv(args[2], stringsAsFactors = TRUE)
repeats <- as.integer(args[5])
quietly <- function(code) suppressWarnings(suppressMessages(code))
one <- function(data) quietly(get(args[1])(as.formula(args[3]), data, family = args[4]))
finish <- function(fit) {
  quietly(vcov(fit))
  as.numeric(logLik(fit))
}

if (repeats > 1) first <- one(data)
if (length(args) == 5) {
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) seconds[i] <- system.time(loglik <- finish(one(data)))[["elapsed"]]
  out <- c(median(seconds), loglik)
} else {
  Y <- matrix(readBin(args[6], "double", repeats * nrow(data)), nrow(data))
  again <- function(y) {
    if (args[1] == "glmer") return(quietly(refit(first, cbind(y, data$size - y))))
    data$incidence <- y
    one(data)
  }
  seconds <- system.time(logliks <- apply(Y, 2, function(y) finish(again(y))))[["elapsed"]]
  out <- c(seconds / repeats, logliks)
}
cat(format(out, digits = 15))

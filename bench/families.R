# Times a peer of families.py, and prints the seconds for one fit and its log-likelihood.
# Arguments: the model's name, its data, repeats, and optionally a file of responses to refit.
arguments <- commandArgs(TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
suppressWarnings(suppressMessages(library(if (arguments[1] == "ordinal") "ordinal" else "glmmTMB",
  character.only = TRUE)))
one <- function(y) {
  data$y <- y
  suppressWarnings(switch(arguments[1],
    inflated = -glmmTMB(y ~ spp + mined + (1 | site), data, nbinom2, ziformula = ~ spp + mined)$fit$objective,
    ordinal = clmm(factor(y) ~ prod + day + (1 | resp), data = data, link = "probit")$logLik,
    tweedie = -glmmTMB(y ~ x + (1 | g), data, tweedie())$fit$objective))
}
repeats <- as.integer(arguments[3])
Y <- matrix(data$y, nrow(data), repeats)
if (length(arguments) > 3) Y[] <- readBin(arguments[4], "double", length(Y))
if (repeats > 1) invisible(one(data$y))
seconds <- system.time(values <- apply(Y, 2, one))[["elapsed"]]
cat(seconds / repeats, format(values[1], digits = 12))

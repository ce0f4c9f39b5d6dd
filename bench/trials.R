# Tests one coefficient in each response of y.bin, prints the seconds taken, and writes the
# estimate, standard error and any degrees of freedom to out.bin.
# Arguments: peer, folder, and for lmerTest its formula. The folder has the design in design.csv.
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(file.path(args[2], "design.csv"))
path <- file.path(args[2], "y.bin")
Y <- matrix(readBin(path, "double", file.size(path) / 8), nrow(data))
quietly <- function(code) suppressWarnings(suppressMessages(code))

if (args[1] == "lmerTest") {
  quietly(library(lmerTest))
  one <- function(y) {
    data$y <- y
    fit <- quietly(lmer(as.formula(args[3]), data))
    last <- as.numeric(seq_along(fixef(fit)) == length(fixef(fit)))
    unlist(contest1D(fit, last, ddf = "Kenward-Roger")[1:3])
  }
} else {
  library(nlme)
  one <- function(y) {  # nlme has no Satterthwaite test, so it is spared one
    data$y <- y
    fit <- lme(y ~ arm, data, ~ 1 | cluster, weights = varIdent(form = ~ 1 | arm),
               control = lmeControl(returnObject = TRUE))
    summary(fit)$tTable[2, 1:2]
  }
}

invisible(one(Y[, 1]))
seconds <- system.time(out <- apply(Y, 2, one))[["elapsed"]]
writeBin(as.vector(out), file.path(args[2], "out.bin"))
cat(seconds)

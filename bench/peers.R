# Fits each response in y.bin on the columns in x.bin, prints the seconds taken, and writes
# coefficients (scale ones for log sigma) to out.bin.
# Arguments: peer, folder, rows, scale coefficients, and for remlscore its tolerance.
args <- commandArgs(trailingOnly = TRUE)
rows <- as.integer(args[3])
read <- function(name) {
  path <- file.path(args[2], name)
  matrix(readBin(path, "double", file.size(path) / 8), nrow = rows)
}
X <- cbind(1, read("x.bin"))
Y <- read("y.bin")
Z <- X[, seq_len(as.integer(args[4]))]

if (args[1] == "remlscore") {
  library(statmod)
  tolerance <- as.numeric(args[5])
  one <- function(y) {
    # At a very tight tolerance it warns that rounding error ended the search.
    fit <- suppressWarnings(remlscore(y, X, Z, tol = tolerance))
    c(fit$beta, fit$gamma / 2)
  }
} else {
  suppressWarnings(suppressMessages(library(glmmTMB)))
  one <- function(y) {
    fit <- glmmTMB(
      y ~ 0 + X, dispformula = ~ 0 + Z, data = data.frame(y = y), family = t_family(),
      start = list(psi = log(4)), map = list(psi = factor(NA))
    )
    c(fixef(fit)$cond, fixef(fit)$disp)
  }
}

seconds <- system.time(out <- apply(Y, 2, one))[["elapsed"]]
writeBin(as.vector(out), file.path(args[2], "out.bin"))
cat(seconds)

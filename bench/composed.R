# Times a peer of composed.py. Prints its seconds and log-likelihood, and writes any latent errors.
arguments <- commandArgs(TRUE)
name <- arguments[1]
setwd(arguments[2])

timed <- function(repeats, work) {
  seconds <- numeric(repeats)
  for (i in seq_len(repeats)) {
    start <- Sys.time()
    loglik <- suppressWarnings(work())
    seconds[i] <- as.numeric(Sys.time() - start, units = "secs")
  }
  cat(median(seconds), format(as.numeric(loglik), digits = 12))
}

guess <- c(lKe = -2.5, lKa = 0.5, lCl = -3)
if (name == "nlme") {
  library(nlme)
  timed(15, function() logLik(nlme(
    conc ~ SSfol(Dose, Time, lKe, lKa, lCl), Theoph, fixed = lKe + lKa + lCl ~ 1,
    random = pdDiag(lKa + lCl ~ 1), start = guess)))
} else if (name == "nlmer") {
  suppressMessages(library(lme4))
  timed(5, function() logLik(nlmer(
    conc ~ SSfol(Dose, Time, lKe, lKa, lCl) ~ (lKa | Subject) + (lCl | Subject), Theoph,
    start = guess)))
} else {
  library(TMB)
  dyn.load(dynlib("peer"))
  data <- c(list(model = name, rates = 0L), jsonlite::fromJSON("input.json"))
  start <- list(p = rep(0, if (name == "field") 4 else 3), u = 0 * as.matrix(data$y))
  timed(1, function() {
    f <- MakeADFun(data, start, random = "u", DLL = "peer", silent = TRUE)
    end <- nlminb(f$par, f$fn, f$gr)
    errors <- sqrt(sdreport(f, end$par)$diag.cov.random)
    writeBin(as.vector(t(matrix(errors, nrow(start$u)))), "out.bin")
    -end$objective
  })
}

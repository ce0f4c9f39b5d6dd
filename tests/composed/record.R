# Writes the peers' values as JSON. Run record.py, which gives this a folder with its input.
suppressMessages({library(TMB); library(nlme); library(jsonlite)})
setwd(commandArgs(TRUE)[1])
given <- fromJSON("input.json")
compile("peer.cpp", "-O1")
dyn.load(dynlib("peer"))

by_tmb <- function(model, data, p, rows, columns) {
  latent <- model != "classes"
  f <- MakeADFun(c(list(model = model), data), list(p = p, u = matrix(0, rows, columns)),
                 random = if (latent) "u", DLL = "peer", silent = TRUE)
  end <- nlminb(f$par, f$fn, f$gr, control = list(rel.tol = 1e-13, iter.max = 500, eval.max = 1000))
  report <- sdreport(f, end$par)
  by_row <- function(v) if (latent) as.vector(t(matrix(v, rows, columns)))
  own <- names(report$value) == "reported"
  list(loglik = -end$objective, estimate = report$value[own], se = report$sd[own],
       latent = by_row(report$par.random), latent_se = by_row(sqrt(report$diag.cov.random)),
       rate_se = report$sd[!own])
}

theoph <- read.csv("theoph.csv")
theoph$subject <- as.integer(factor(theoph$subject)) - 1L
tmb <- list(
  theoph = by_tmb("theoph", as.list(theoph), c(-2.5, 0.5, -3, 0, -1, 0, -1), 12, 2),
  bivariate = by_tmb("bivariate", given$visits, rep(0, 12), 80, 3),
  survival = by_tmb("survival", c(given$visits, given$ends), c(rep(0, 6), -2, 0, 0, 0, 0), 80, 2),
  classes = by_tmb("classes", c(given$visits, list(sizes = as.vector(table(given$visits$subject)))),
                   c(0, 0.8, 0, 0, 0, 0, 0), 0, 0),
  field = by_tmb("field", given$lattice, rep(0, 4), 16, 16),
  series = by_tmb("series", c(given$series, list(rates = 1L)), rep(0, 3), 200, 1))

pines <- read.csv("loblolly.csv")
pines$visit <- match(pines$age, sort(unique(pines$age)))
growth <- height ~ a - b * exp(-exp(lrc) * age)
guess <- c(a = 100, b = 110, lrc = -3.2)
plain <- nls(growth, pines, guess, nls.control(tol = 1e-8))
series <- gnls(growth, pines, start = guess, correlation = corAR1(form = ~ visit | seed),
               weights = varExp(form = ~ age), control = gnlsControl(nlsTol = 1e-2, tolerance = 1e-9))
mixed <- nlme(growth, pines, fixed = a + b + lrc ~ 1, random = a ~ 1 | seed, start = guess,
              control = nlmeControl(tolerance = 1e-9, pnlsTol = 1e-5, msTol = 1e-10))
fits <- list(
  nls = list(coef = coef(plain), se = sqrt(diag(vcov(plain))), sigma = sigma(plain),
             p_value = summary(plain)$coefficients[, 4], loglik = as.numeric(logLik(plain))),
  gnls = list(coef = coef(series), loglik = as.numeric(logLik(series)),
              rho = coef(series$modelStruct$corStruct, FALSE)),
  nlme = list(coef = fixef(mixed), loglik = as.numeric(logLik(mixed)), sigma = sigma(mixed),
              effects = ranef(mixed)[sort(unique(pines$seed)), 1]))

versions <- sapply(c("base", "nlme", "TMB"), function(p) format(packageVersion(p)), simplify = FALSE)
write_json(c(list(versions = versions), tmb, fits), "composed.json", digits = I(10), auto_unbox = TRUE)

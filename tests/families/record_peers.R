# Writes the data sets and the peers' log-likelihoods that test_peers.py reads.
# Run it in tests/data, with glmmTMB, ordinal, pscl, gamlss, survival, nnet and jsonlite.
suppressMessages({library(glmmTMB); library(ordinal); library(pscl); library(gamlss); library(survival)})
keep <- function(data, name) {
  write.csv(data, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
  read.csv(paste0(name, ".csv"), stringsAsFactors = TRUE)
}
code <- function(x) as.integer(as.character(x))
counts <- keep(Salamanders[c("site", "mined", "cover", "spp", "count")], "stream_counts")
owls <- keep(with(Owls, data.frame(nest = Nest, food = FoodTreatment, sex = SexParent,
  arrival = ArrivalTime, calls = SiblingNegotiation, brood = BroodSize)), "owls")
wine <- keep(with(wine, data.frame(rating = code(rating), temp, contact, judge = paste0("j", judge))), "wine")
soup <- keep(with(soup, data.frame(sureness = code(SURENESS), prod = PROD, day = paste0("d", DAY),
  resp = paste0("r", RESP))), "soup")
papers <- keep(bioChemists[c("art", "fem", "kid5", "ment")], "biochemists")
abdom <- keep(gamlss.data::abdom, "abdom")
lung <- keep(with(survival::lung, data.frame(time, censored = as.integer(status == 1), age, sex)), "lung")

# Other responses are made from those, in the same way as in the tests.
owls <- transform(owls, share = (calls + 0.5) / 34, capped = pmin(calls, 20) / 20, rate = calls / brood,
  trials = 32)
lung <- transform(lung, month = floor(time / 30) * 30, low = as.integer(time <= 100), raised = pmax(time, 100))
lung$end <- ifelse(lung$censored == 1, Inf, lung$month + 30)
wine$ordered <- factor(wine$rating, ordered = TRUE)
soup$ordered <- factor(soup$sureness, ordered = TRUE)
tmb <- function(...) -glmmTMB(...)$fit$objective
ll <- function(fit) as.numeric(logLik(fit))
shapes <- function(family) ll(gamlss(y ~ x, ~x, data = abdom, family = family,
  control = gamlss.control(c.crit = 1e-7, n.cyc = 300, trace = FALSE)))
from <- with(subset(lung, month > 0 | censored == 0), Surv(ifelse(month > 0, month, NA),
  ifelse(is.finite(end), end, NA), type = "interval2"))

models <- alist(
  zi_poisson = tmb(count ~ mined + (1 | site), counts, poisson, ziformula = ~mined),
  zi_negbin = tmb(count ~ spp + mined + (1 | site), counts, nbinom2, ziformula = ~ spp + mined),
  zi_reml = tmb(count ~ mined + (1 | site), counts, poisson, ziformula = ~1, REML = TRUE),
  hurdle_poisson = tmb(count ~ mined + (1 | site), counts, truncated_poisson, ziformula = ~ mined + (1 | site)),
  negbin1 = tmb(count ~ mined + (1 | site), counts, nbinom1, dispformula = ~mined),
  compois = tmb(rating ~ temp + contact + (1 | judge), wine, compois),
  truncated = tmb(count ~ mined, subset(counts, count > 0), truncated_nbinom2),
  owls = tmb(calls ~ food * sex + offset(log(brood)) + (1 | nest), owls, nbinom1, ziformula = ~1),
  beta = tmb(share ~ food + (1 | nest), owls, beta_family(), dispformula = ~food),
  ordered_beta = tmb(capped ~ food + (1 | nest), owls, ordbeta()),
  beta_binomial = tmb(cbind(calls, trials - calls) ~ food + (1 | nest), owls, betabinomial()),
  tweedie = tmb(rate ~ food + (1 | nest), owls, tweedie()),
  zi_gamma = tmb(rate ~ food, owls, ziGamma("log"), ziformula = ~food),
  wine_logit = ll(clm(ordered ~ temp + contact, data = wine)),
  wine_cloglog = ll(clm(ordered ~ temp + contact, data = wine, link = "cloglog")),
  wine_nominal = ll(clm(ordered ~ temp, nominal = ~contact, data = wine)),
  wine_mixed = ll(clmm(ordered ~ temp + contact + (1 | judge), data = wine)),
  wine_quadrature = ll(clmm(ordered ~ temp + contact + (1 | judge), data = wine, nAGQ = 10)),
  soup_scale = ll(clm(ordered ~ prod + day, scale = ~prod, data = soup, link = "probit")),
  soup_mixed = ll(clmm(ordered ~ prod + day + (1 | resp), data = soup, link = "probit")),
  multinomial = ll(nnet::multinom(factor(sureness) ~ prod + day, soup, trace = FALSE, reltol = 1e-14)),
  pscl_inflated = ll(zeroinfl(art ~ fem + kid5 + ment | ment, papers, dist = "negbin")),
  pscl_hurdle = ll(hurdle(art ~ fem + kid5 + ment | ment, papers, dist = "negbin")),
  box_cox_t = shapes(BCTo()),
  sinh_arcsinh = shapes(SHASHo()),
  inverse_gaussian = shapes(IG()),
  weibull = ll(survreg(Surv(time, 1 - censored) ~ age + sex, lung)),
  lognormal = ll(survreg(Surv(time, 1 - censored) ~ age + sex, lung, dist = "lognormal")),
  strata = ll(survreg(Surv(time, 1 - censored) ~ age + strata(sex), lung)),
  tobit = ll(survreg(Surv(raised, 1 - low, type = "left") ~ age + sex, lung, dist = "gaussian")),
  censored_t = ll(survreg(Surv(time, 1 - censored) ~ age + sex, lung, dist = "t", parms = 4)),
  logistic = ll(survreg(Surv(time, 1 - censored) ~ age + sex, lung, dist = "logistic")),
  intervals = ll(survreg(from ~ age + sex, subset(lung, month > 0 | censored == 0)))
)
values <- lapply(models, function(model) {
  message(deparse(model)[1], " ", system.time(value <- eval(model))[["elapsed"]])
  value
})
packages <- c("glmmTMB", "ordinal", "pscl", "gamlss", "survival", "nnet")
versions <- sapply(packages, function(name) format(packageVersion(name)), simplify = FALSE)
jsonlite::write_json(list(versions = versions, loglik = values), "families.json", auto_unbox = TRUE,
  digits = 8, pretty = TRUE)

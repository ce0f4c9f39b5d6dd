# Writes tests/data/structures.json. Run it from the project's root: Rscript tests/structures/record.R
suppressMessages({library(mmrm); library(nlme); library(glmmTMB); library(metafor); library(jsonlite)})
read <- function(name, folder = "tests/data") read.csv(file.path(folder, name), stringsAsFactors = TRUE)
values <- function(loglik, coef, se, ...) list(loglik = as.numeric(loglik), coef = unname(coef), se = unname(se), ...)

fev <- read("fev.csv.gz")
bcva <- transform(read("bcva.csv.gz"), subject = factor(subject))
by_mmrm <- function(structure, mean = "fev ~ race + sex + arm * visit", data = fev, reml = TRUE, ...) {
  fit <- function(..., w) mmrm(as.formula(paste(mean, "+", structure)), data, reml = reml, weights = w,
                               optimizer = "nlminb", ...)
  w <- list(...)$weights
  plain <- fit(w = w)
  table <- coef(summary(plain))
  result <- values(logLik(plain), table[, 1], table[, 2], df = unname(table[, 3]))
  if (reml && startsWith(structure, "us(")) {
    adjusted <- coef(summary(fit(w = w, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")))
    result <- c(result, list(adjusted_se = unname(adjusted[, 2]), adjusted_df = unname(adjusted[, 3])))
  }
  result
}
names <- c("us", "cs", "csh", "toep", "toeph", "ad", "adh", "ar1", "ar1h")
mmrm <- c(sapply(names, function(name) by_mmrm(paste0(name, "(visit | subject)")), simplify = FALSE), list(
  us_ml = by_mmrm("us(visit | subject)", reml = FALSE),
  us_arm = by_mmrm("us(visit | arm / subject)"),
  us_weights = by_mmrm("us(visit | subject)", weights = fev$weight),
  sp_exp = by_mmrm("sp_exp(time, place | subject)"),
  bcva = by_mmrm("us(visit | subject)", "change ~ race + baseline + arm * visit", bcva)))

ovary <- read("ovary.csv")
teeth <- read("orthodont.csv", "hetjax/datasets")
wheat <- read("wheat2.csv")
by_nlme <- function(fit) values(logLik(fit), summary(fit)$tTable[, 1], summary(fit)$tTable[, 2])
tight <- glsControl(tolerance = 1e-10, msTol = 1e-10)
by_gls <- function(...) by_nlme(gls(..., control = tight))
field <- function(structure) by_nlme(gls(crop ~ variety, wheat, structure))
place <- ~ latitude + longitude
nlme <- list(
  arma11 = by_gls(follicles ~ sin_t + cos_t, ovary, corARMA(form = ~ visit | mare, p = 1, q = 1)),
  ar2 = by_gls(follicles ~ sin_t + cos_t, ovary, corARMA(form = ~ visit | mare, p = 2)),
  ma2_mixed = by_nlme(lme(follicles ~ sin_t + cos_t, ovary, ~ 1 | mare, corARMA(form = ~ visit | mare, q = 2))),
  symm = by_gls(distance ~ age * sex, teeth, corSymm(form = ~ 1 | subject), varIdent(form = ~ 1 | age)),
  compound = by_gls(distance ~ age * sex, teeth, corCompSymm(form = ~ 1 | subject), method = "ML"),
  exponential = field(corExp(5, place)),
  gaussian = field(corGaus(c(12, 0.25), place, nugget = TRUE)),
  power = by_gls(volume ~ diameter, read("trees.csv", "hetjax/datasets"), weights = varPower(), method = "ML"))

panel <- transform(read("panel.csv"), f = factor(t), place = numFactor(east, north), when = numFactor(t))
by_glmmtmb <- function(term, response = "y", family = gaussian, REML = FALSE) {
  fit <- glmmTMB(as.formula(paste(response, "~ x +", term)), panel, family, REML = REML)
  table <- coef(summary(fit))$cond
  values(-fit$fit$objective, table[, 1], table[, 2])
}
terms <- c(sapply(c("cs", "homcs", "diag", "homdiag", "ar1", "hetar1", "toep", "homtoep"), paste0, "(0 + f | g)"),
           rr = "rr(0 + f | g, d = 2)", ou = "ou(0 + when | g)",
           sapply(c("exp", "gau"), paste0, "(0 + place | g)"), beside = "(1 | g) + homdiag(0 + f | g)")
glmmtmb <- c(lapply(terms, by_glmmtmb), list(ar1_reml = by_glmmtmb(terms[["ar1"]], REML = TRUE)),
             setNames(lapply(terms[c("ar1", "cs", "rr", "exp")], by_glmmtmb, "count", poisson),
                      paste0(c("ar1", "cs", "rr", "exp"), "_counts")))

# metafor's restricted likelihood has the constant log|X'X| / 2, which nlme's and lme4's lack.
by_metafor <- function(fit) values(
  logLik(fit) - (fit$method == "REML") * determinant(crossprod(fit$X))$modulus / 2, as.vector(fit$beta), fit$se)
bcg <- read("bcg.csv")
exact <- list(threshold = 1e-10)
metafor <- list(
  common = by_metafor(rma(yi, vi, data = bcg, method = "ML", tau2 = 0)),
  random = by_metafor(rma(yi, vi, data = bcg, control = exact)),
  regression = by_metafor(rma(yi ~ ablat, vi, data = bcg, method = "ML", control = exact)),
  multilevel = by_metafor(rma.mv(yi, vi, random = ~ 1 | district / school, data = read("calendars.csv"))),
  scale = by_metafor(rma(yi ~ ni, vi, scale = ~ ni, data = read("writing.csv"))))

versions <- sapply(c("mmrm", "nlme", "glmmTMB", "metafor"), function(p) format(packageVersion(p)), simplify = FALSE)
write_json(list(versions = versions, mmrm = mmrm, nlme = nlme, glmmtmb = glmmtmb, metafor = metafor),
           "tests/data/structures.json", auto_unbox = TRUE, digits = 10)

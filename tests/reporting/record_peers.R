# Writes the data sets and the peers' values that test_peers.py reads. Run it in tests/data.
packages <- c("emmeans", "clubSandwich", "sandwich", "lme4", "lmerTest", "pbkrtest", "glmmTMB", "nlme",
  "performance", "mice", "mvtnorm")
suppressMessages({library(emmeans); library(clubSandwich); library(lme4); library(glmmTMB)})
keep <- function(data, name) {
  write.csv(data, name, row.names = FALSE, quote = FALSE)
  read.csv(name, stringsAsFactors = TRUE, check.names = FALSE)
}
read <- function(name) read.csv(name, stringsAsFactors = TRUE)
oats <- keep(with(nlme::Oats, data.frame(block = Block, variety = Variety, nitro, yield)),
  "../../hetjax/datasets/oats.csv")
warp <- keep(warpbreaks, "warpbreaks.csv")
gap <- warp[-c(1, 2, 12, 29:32, 37:45, 54), ]  # no wool B at tension M
fev <- na.omit(read("fev.csv.gz"))
cbpp <- transform(read("../../hetjax/datasets/cbpp.csv"), period = factor(period))
sleep <- read("../../hetjax/datasets/sleepstudy.csv")[-seq(3, 180, by = 7), ]
counts <- read("stream_counts.csv")
wine <- transform(read("wine.csv"), rating = factor(rating, ordered = TRUE))
cats <- read("../../hetjax/datasets/cats.csv")

# The columns estimate, se, df, lower, upper and p_value.
shown <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  at <- match("SE", names(table))
  setNames(table[c(at + (-1:3), ncol(table))], c("estimate", "se", "df", "lower", "upper", "p_value"))
}
exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
split <- lmer(yield ~ variety * factor(nitro) + (1 | block / variety), oats[-c(3, 20, 21, 50), ], control = exact)
logged <- lmer(log(yield) ~ variety + poly(nitro, 2) + (1 | block / variety), oats, control = exact)
empty <- lm(breaks ~ wool * tension, gap)
additive <- lm(sqrt(breaks) ~ wool + tension, gap)
trial <- lmer(fev ~ baseline + race + arm * visit + (1 | subject), fev, control = exact)
mmrm <- mmrm::mmrm(fev ~ baseline + race + arm * visit + us(visit | subject), fev, optimizer = "nlminb")
herds <- glmmTMB(cbind(incidence, size - incidence) ~ period + (1 | herd), cbpp, binomial)
zeros <- glmmTMB(count ~ spp + mined + (1 | site), counts, nbinom2, ziformula = ~mined)
rated <- ordinal::clm(rating ~ temp + contact, data = wine)
kr <- function(...) emmeans(..., lmer.df = "kenward-roger")
satt <- function(...) emmeans(..., lmer.df = "satterthwaite")
set.seed(1)
means <- list(
  split = shown(kr(split, ~ variety | nitro)),
  split_pairs = shown(pairs(kr(split, ~ variety | nitro))),
  split_satterthwaite = shown(pairs(satt(split, ~nitro))),
  split_holm = shown(pairs(kr(split, ~nitro)), adjust = "holm"),
  split_bonferroni = shown(pairs(kr(split, ~variety)), adjust = "bonferroni"),
  split_polynomial = shown(contrast(kr(split, ~ nitro | variety), "poly")),
  split_interaction = shown(contrast(kr(split, ~ variety * nitro), interaction = c("pairwise", "poly"))),
  split_own = shown(contrast(kr(split, ~variety), list(own = c(1, -0.5, -0.5)))),
  logged = shown(satt(logged, ~ variety | nitro, at = list(nitro = c(0.1, 0.5)), type = "response")),
  logged_ratios = shown(pairs(satt(logged, ~variety, type = "response"))),
  logged_slopes = shown(emtrends(logged, ~nitro, "nitro", at = list(nitro = c(0.1, 0.5)), delta.var = 1e-7,
    lmer.df = "satterthwaite")),
  empty = shown(emmeans(empty, ~tension)),
  empty_pairs = shown(pairs(emmeans(empty, ~ wool * tension))),
  empty_within = shown(pairs(emmeans(empty, ~ tension | wool))),
  empty_cells = shown(emmeans(empty, ~tension, weights = "cells")),
  root = shown(emmeans(additive, ~tension, weights = "proportional", type = "response")),
  root_pairs = shown(pairs(regrid(emmeans(additive, ~tension)))),
  root_control = shown(contrast(emmeans(additive, ~tension), "trt.vs.ctrl"), adjust = "mvt"),
  root_consecutive = shown(contrast(emmeans(additive, ~tension), "consec")),
  trial = shown(kr(trial, ~ arm | visit, weights = "proportional")),
  trial_pairs = shown(pairs(kr(trial, ~ arm | visit))),
  trial_robust = shown(pairs(emmeans(trial, ~ arm | visit, vcov. = as.matrix(vcovCR(trial, type = "CR2")),
    lmer.df = "asymptotic"))),
  mmrm_pairs = shown(pairs(emmeans(mmrm, ~ arm | visit))),
  herds = shown(emmeans(herds, ~period, type = "response")),
  herds_odds = shown(pairs(emmeans(herds, ~period, type = "response"))),
  herds_differences = shown(pairs(regrid(emmeans(herds, ~period)))),
  zeros_link = shown(pairs(emmeans(zeros, ~spp))),
  zeros_counts = shown(emmeans(zeros, ~mined, type = "response")),
  zeros_zero = shown(emmeans(zeros, ~mined, component = "zi", type = "response")),
  zeros_mean = shown(emmeans(zeros, ~mined, component = "response")),
  zeros_mean_pairs = shown(pairs(emmeans(zeros, ~spp, component = "response"))),
  rated = shown(emmeans(rated, ~temp)),
  rated_probabilities = shown(emmeans(rated, ~ temp | rating, mode = "prob"))
)

robust <- function(fit, cluster, tested, ...) lapply(c(CR0 = "CR0", CR1 = "CR1", CR2 = "CR2", CR3 = "CR3"), function(type) {
  V <- vcovCR(fit, cluster = cluster, type = type, ...)
  table <- coef_test(fit, V)
  joint <- Wald_test(fit, constrain_zero(tested), V, test = "HTZ")
  list(se = table$SE, df = table$df_Satt, p_value = table$p_Satt, joint = c(joint$Fstat, joint$df_denom, joint$p_val))
})
rows <- oats[-c(3, 20, 21, 50), ]
clustered <- list(
  split = robust(split, rows$block, 4:6),
  trial = robust(trial, fev$subject, 9:11),
  slopes = robust(lmer(reaction ~ days + (days | subject), sleep, control = exact), sleep$subject, 1:2),
  series = robust(nlme::gls(reaction ~ days, sleep, nlme::corAR1(form = ~ days | subject)), sleep$subject, 1:2),
  plain = robust(lm(yield ~ variety + nitro, rows), rows$block, 2:3),
  weighted = robust(lm(reaction ~ days, sleep, weights = 1 / (1 + days)), sleep$subject, 1:2, inverse_var = TRUE),
  counts = robust(glm(count ~ mined + cover, poisson, counts, epsilon = 1e-14), counts$site, 2:3)
)
rowwise <- function(fit) sapply(paste0("HC", 0:3), function(type) sqrt(diag(sandwich::vcovHC(fit, type))), simplify = FALSE)
rowwise <- list(
  empty = rowwise(empty),
  cats = rowwise(lm(heart_wt ~ body_wt + sex, cats)),
  gamma = rowwise(glm(heart_wt ~ body_wt + sex, Gamma("log"), cats, epsilon = 1e-14)),
  probit = rowwise(glm(cbind(incidence, size - incidence) ~ period, binomial("probit"), cbpp, epsilon = 1e-14))
)

shares <- function(fit) c(performance::icc(fit)$ICC_adjusted, rev(unlist(performance::r2_nakagawa(fit))))
binary <- glmmTMB(I(count > 0) ~ mined + (1 | site), counts, binomial)
shares <- list(split = shares(split), binary = shares(binary),
  slopes = shares(lmer(reaction ~ days + (days | subject), sleep, control = exact)))

# Five "imputations" of the first 20 hearts, as in the tests.
imputed <- lapply(1:5, function(k) lm(heart_wt ~ body_wt + sex,
  transform(cats, heart_wt = heart_wt + 2 * sin(k * seq_along(heart_wt)) * (seq_along(heart_wt) <= 20))))
pooled <- mice::pool(mice::as.mira(imputed))$pooled
pooled <- list(estimate = pooled$estimate, se = sqrt(pooled$t), df = pooled$df, fmi = pooled$fmi)
dropped <- drop1(lmer(yield ~ variety + factor(nitro) + (1 | block / variety), rows, REML = FALSE), test = "Chisq")$LRT[-1]

versions <- sapply(c(packages, "mmrm", "ordinal"), function(name) format(packageVersion(name)), simplify = FALSE)
jsonlite::write_json(list(versions = versions, means = means, clustered = clustered, rowwise = rowwise,
  shares = shares, pooled = pooled, dropped = dropped), "reporting.json", dataframe = "columns",
  auto_unbox = TRUE, digits = I(7), na = "string")

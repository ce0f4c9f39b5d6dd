# Writes the peers' values that test_influence.py reads. Run it in tests/data.
suppressMessages(library(lme4))
read <- function(name) read.csv(paste0("../../hetjax/datasets/", name, ".csv"), stringsAsFactors = TRUE)
hills <- read("hills")
cbpp <- read("cbpp")
sleep <- read("sleepstudy")

# R's dfbeta is the estimate with a row less that without it, so its sign is changed.
plain <- lm(time ~ dist + climb, hills, weights = 1 / dist)
plain <- list(coef = -dfbeta(plain), sigma = unname(influence(plain)$sigma), cook = unname(cooks.distance(plain)))

logit <- glm(cbind(incidence, size - incidence) ~ period, binomial, cbpp, epsilon = 1e-14)
logit <- glm(formula(logit), binomial, cbpp, start = coef(logit), epsilon = 1e-14)  # settles the weights
logit <- list(coef = -dfbeta(logit), cook = unname(cooks.distance(logit)),
  pearson = unname(residuals(logit, "pearson")), deviance = unname(residuals(logit, "deviance")))

exact <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
slopes <- lmer(reaction ~ days + (days | subject), sleep, control = exact)
without <- influence(slopes, "subject")
slopes <- list(subject = as.character(without$deleted), coef = dfbeta(without))

versions <- list(R = format(getRversion()), lme4 = format(packageVersion("lme4")))
jsonlite::write_json(list(versions = versions, plain = plain, logit = logit, slopes = slopes),
  "influence.json", auto_unbox = TRUE, digits = I(10))

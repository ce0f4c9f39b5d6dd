# Simulates tests/data/smooths.csv, and records mgcv's fits to it in tests/data/smooths.json.
# Run from the repository's root. The file names the version of mgcv that made it.
suppressMessages(library(mgcv))
set.seed(1)
n <- 300
d <- data.frame(x = runif(n), z = runif(n), w = rnorm(n, 1), day = runif(n, 0, 365),
                a = sample(c("u", "v"), n, TRUE), g = sprintf("g%02d", rep(1:20, each = 15)))
eta <- with(d, sin(6 * x) + z / 2 + (a == "v") * cos(4 * x) / 2 + sin(day * 2 * pi / 365) / 2)
eta <- eta + rnorm(20, sd = 0.4)[factor(d$g)]
d$y <- eta + d$w * d$z^2 + rnorm(n, sd = exp(sin(4 * d$z) - 1))
d$count <- rnbinom(n, size = 6, mu = exp(eta + 1))
d$yes <- rbinom(n, 1, plogis(1.5 * eta))
d$share <- rbeta(n, 10 * plogis(eta), 10 * plogis(-eta))
numbers <- sapply(d, is.numeric)
d[numbers] <- signif(d[numbers], 6)
write.csv(d, "tests/data/smooths.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("tests/data/smooths.csv", stringsAsFactors = TRUE)

tight <- gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-9))
record <- function(formula, data = d, ...) {
  fit <- gam(formula, data = data, method = "REML", control = tight, ...)
  rows <- data[seq(1, nrow(data), by = 10), ]
  link <- predict(fit, rows, se.fit = TRUE)
  first <- predict(fit, rows, type = "terms", se.fit = TRUE)
  label <- fit$smooth[[1]]$label
  table <- summary(fit)$s.table
  list(link = unname(as.matrix(link$fit)), se = unname(as.matrix(link$se.fit)),
       term = unname(first$fit[, label]), term_se = unname(first$se.fit[, label]),
       edf = unname(table[, "edf"]), rank = unname(table[, "Ref.df"]),
       p_value = unname(table[, "p-value"]), statistic = unname(table[, 3]),
       loglik = as.numeric(logLik(fit)))
}
cr <- "cr"
free <- gaulss(b = 0)  # by default sigma has a floor of 0.01
results <- list(
  version = paste("mgcv", packageVersion("mgcv")),
  mcycle = record(accel ~ s(times, k = 20, bs = cr), MASS::mcycle),
  mcycle_scale = record(list(accel ~ s(times, k = 20, bs = cr), ~ s(times, bs = cr)),
                        MASS::mcycle, family = free),
  additive = record(y ~ s(x, bs = cr) + s(z, bs = cr) + a),
  p_spline = record(y ~ s(x, bs = "ps", k = 12) + s(z, bs = "ps")),
  cyclic = record(y ~ s(day, bs = "cc") + s(x, bs = cr), knots = list(day = c(0, 365))),
  thin_plate = record(y ~ s(x, bs = "tp")),
  surface = record(y ~ s(x, z)),
  tensor = record(y ~ te(x, z)),
  by_factor = record(y ~ a + s(x, by = a, bs = cr)),
  by_number = record(y ~ s(x, bs = cr) + s(z, by = w, bs = cr)),
  poisson = record(count ~ s(x, bs = cr) + s(z, bs = cr), family = poisson),
  binomial = record(yes ~ s(x, bs = cr) + s(day, bs = cr) + a, family = binomial),
  negbin = record(count ~ s(x, bs = cr) + s(day, bs = cr), family = nb),
  beta = record(share ~ s(x, bs = cr) + s(day, bs = cr), family = betar),
  scale = record(list(y ~ s(x, bs = cr) + w, ~ s(z, bs = cr) + a), family = free),
  mixed = record(y ~ s(x, bs = cr) + s(g, bs = "re")),
  mixed_poisson = record(count ~ s(x, bs = cr) + s(g, bs = "re"), family = poisson),
  mixed_scale = record(list(y ~ s(x, bs = cr) + s(g, bs = "re"), ~ s(z, bs = cr)), family = free)
)
jsonlite::write_json(results, "tests/data/smooths.json", auto_unbox = TRUE, digits = I(7))

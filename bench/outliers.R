# Scans one data set with lme4: a refit for each row, with an indicator of it as a random effect.
# Arguments: a CSV file and a formula. Prints the seconds, and each row's likelihood ratio.
suppressMessages(library(lme4))
args <- commandArgs(trailingOnly = TRUE)
data <- read.csv(args[1], stringsAsFactors = TRUE)
control <- lmerControl(calc.derivs = FALSE)
criterion <- function(formula, data) {
  REMLcrit(suppressWarnings(suppressMessages(lmer(as.formula(formula), data, control = control))))
}
shifted <- function(row) {
  data$d <- as.numeric(seq_len(nrow(data)) == row)
  criterion(paste(args[2], "+ (0 + d | subject)"), data)
}
invisible(shifted(1))
seconds <- system.time(ratios <- criterion(args[2], data) - sapply(seq_len(nrow(data)), shifted))
cat(format(c(seconds[["elapsed"]], ratios), digits = 15))

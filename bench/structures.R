# Times mmrm for structures.py. Prints its seconds, then what the answers are checked by.
arguments <- commandArgs(TRUE)
suppressMessages(library(mmrm))
data <- transform(read.csv(arguments[2], stringsAsFactors = TRUE), subject = factor(subject))
timed <- function(work) {
  start <- Sys.time()
  result <- work()
  cat(as.numeric(Sys.time() - start, units = "secs"), format(result, digits = 12), "")
}

if (arguments[1] == "trials") {
  responses <- matrix(readBin(arguments[3], "double", 1e7), nrow(data))
  test <- function(y) {
    data$fev <- y
    fit <- mmrm(fev ~ race + sex + arm * visit + us(visit | subject), data)
    df_1d(fit, as.numeric(names(coef(fit)) == "armTRT"))$p_val
  }
  invisible(test(responses[, 1]))
  timed(function() apply(responses, 2, test))
} else for (turn in seq_len(as.integer(arguments[1]))) timed(function() {
  fit <- mmrm(change ~ race + baseline + arm * visit + us(visit | subject), data)
  summary(fit)$coefficients["armTRT", "df"]
})

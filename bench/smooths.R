# mgcv's side of smooths.py. It prints its seconds, and then each smooth's degrees of freedom.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
case <- arguments[1]
numbers <- function(rows) matrix(readBin(arguments[2], "double", 1e7), rows)
clock <- function(work) {
  start <- Sys.time()
  result <- work()
  list(seconds = as.numeric(Sys.time() - start, units = "secs"), result = result)
}
crash <- function(data) {
  formulas <- list(accel ~ s(times, k = 20, bs = "cr"), ~ s(times, bs = "cr"))
  gam(formulas, data = data, family = gaulss(b = 0), method = "REML")
}
edf <- function(fit) sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para]))
four <- y ~ s(a, bs = "cr") + s(b, bs = "cr") + s(c, bs = "cr") + s(d, bs = "cr")
if (case == "mcycle") {
  runs <- lapply(1:21, function(i) clock(function() crash(MASS::mcycle)))
  cat(median(sapply(runs, `[[`, "seconds")), edf(runs[[1]]$result))
} else if (case == "refits") {
  run <- clock(function() apply(numbers(133), 2, function(y) {
    tryCatch(edf(suppressWarnings(crash(transform(MASS::mcycle, accel = y)))),
             error = function(e) c(NaN, NaN))
  }))
  cat(run$seconds, run$result)
} else {
  data <- setNames(as.data.frame(numbers(as.numeric(arguments[3]))), c("a", "b", "c", "d", "y"))
  run <- clock(function() {
    if (case == "million") return(bam(four, data = data))
    gam(list(four, ~ s(a, bs = "cr") + s(b, bs = "cr")), data = data, family = gaulss(b = 0))
  })
  cat(run$seconds, edf(run$result))
}

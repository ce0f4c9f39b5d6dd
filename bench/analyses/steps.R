# What the three analyses share. The first argument is the root of the checkout.
root <- commandArgs(trailingOnly = TRUE)[1]
found <- c()
read <- function(name) {
  paths <- file.path(root, c("hetjax/datasets", "tests/data"), paste0(name, ".csv"))
  read.csv(paths[file.exists(paths)], stringsAsFactors = TRUE)
}
step <- function(name, shown, value = NULL) {
  capture.output(print(shown))
  if (!is.null(value)) found[name] <<- as.numeric(value)
}
report <- function() cat("{", paste0('"', names(found), '": ', format(found, digits = 12), collapse = ", "), "}")

# mgcv's side of shapes.py. Arguments: a CSV file of samples, the terms, the family and `select`.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(arguments[1])
for (rows in split(samples, samples$seed)) {
  formula <- as.formula(paste("y ~", arguments[2]))
  fit <- gam(formula, get(arguments[3])(), rows, method = "REML", select = as.logical(arguments[4]))
  cat(mean((predict(fit) - rows$eta)^2), "\n")
}

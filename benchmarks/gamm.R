# One timed mgcv::gamm fit for speed.py. Arguments: a CSV file, a model, and a JSON list of times.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
model <- arguments[2]

fit_to <- function(rows) {
  rows$id <- factor(rows$id)
  gamm(
    y ~ x1 + x2 + s(t, bs = "cr", k = 40),
    random = if (model == "slope") list(id = ~ 1 + t) else list(id = ~ 1),
    correlation = if (model == "ar1") corCAR1(form = ~ t | id),
    data = rows, method = "REML"
  )
}

invisible(try(fit_to(head(cohort, 500)), silent = TRUE))
seconds <- system.time(fit <- fit_to(cohort))[["elapsed"]]
grid <- data.frame(t = jsonlite::fromJSON(arguments[3]), x1 = 0, x2 = 0)
cat(jsonlite::toJSON(list(
  seconds = seconds,
  curve = as.vector(predict(fit$gam, grid)),
  version = sprintf("mgcv %s on R %s", packageVersion("mgcv"), getRversion())
), auto_unbox = TRUE, digits = NA))

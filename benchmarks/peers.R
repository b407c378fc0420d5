# One timed fit for speed.py. Arguments: a peer, a model, a CSV file, and a JSON list of times.
suppressPackageStartupMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
model <- arguments[2]
if (peer == "InstEval") {
  write.csv(lme4::InstEval, arguments[3], row.names = FALSE)
  cat("{}")
  quit()
}
cohort <- read.csv(arguments[3])
grid <- data.frame(t = jsonlite::fromJSON(arguments[4]), x1 = 0, x2 = 0, id = factor(0))
mean_part <- y ~ x1 + x2 + s(t, bs = "cr", k = 40)
threads <- as.integer(Sys.getenv("BAM_THREADS", "1"))
effects <- if (model == "slope") "(1 + t | id)" else "(1 | id)"

# Each fits, and returns a function that gives the curve on the grid.
peers <- list(
  gamm = function(rows) {
    fit <- gamm(
      mean_part,
      random = if (model == "slope") list(id = ~ 1 + t) else list(id = ~1),
      correlation = if (model == "ar1") corCAR1(form = ~ t | id),
      data = rows, method = "REML"
    )
    function() predict(fit$gam, grid)
  },
  gamm4 = function(rows) {
    fit <- gamm4::gamm4(mean_part, random = as.formula(paste("~", effects)), data = rows)
    function() predict(fit$gam, grid)
  },
  bam = function(rows) {
    fit <- bam(
      y ~ x1 + x2 + s(t, bs = "cr", k = 40) + s(id, bs = "re"),
      family = if (model == "logistic") binomial else gaussian,
      data = rows, discrete = TRUE, nthreads = threads
    )
    function() predict(fit, grid, exclude = "s(id)", discrete = FALSE)
  },
  "bam, no clusters" = function(rows) {
    fit <- bam(mean_part, data = rows, discrete = TRUE, nthreads = threads)
    function() predict(fit, grid)
  },
  # The spline's penalised columns take the place of a dummy factor's.
  "lme4 by hand" = function(rows) {
    smooth <- smoothCon(s(t, bs = "cr", k = 40), rows, absorb.cons = TRUE)[[1]]
    split <- eigen(smooth$S[[1]], symmetric = TRUE)
    to_random <- split$vectors[, 1:38] %*% diag(split$values[1:38]^-0.5)
    rows$spline <- factor(rep_len(1:38, nrow(rows)))
    parts <- lme4::lFormula(paste("y ~ x1 + x2 + t + (1 | spline) +", effects), rows)
    own <- nrow(parts$reTrms$Zt) - 37:0
    columns <- as(t(smooth$X %*% to_random), "CsparseMatrix")
    parts$reTrms$Zt <- rbind(parts$reTrms$Zt[-own, ], columns)
    deviance <- do.call(lme4::mkLmerDevfun, parts)
    best <- lme4::optimizeLmer(deviance, calc.derivs = FALSE)
    fit <- lme4::mkMerMod(environment(deviance), best, parts$reTrms, fr = parts$fr)
    function() {
      line <- lme4::fixef(fit)
      line[1] + line["t"] * grid$t +
        PredictMat(smooth, grid) %*% to_random %*% as.vector(lme4::getME(fit, "b"))[own]
    }
  },
  geeglm = function(rows) {
    ends <- range(rows$t)
    inner <- seq(ends[1], ends[2], length.out = 11)[2:10]
    fit <- geepack::geeglm(
      y ~ x1 + x2 + splines::bs(t, knots = inner, Boundary.knots = ends),
      family = binomial, data = rows, id = id, corstr = "exchangeable"
    )
    function() predict(fit, grid)
  },
  lmer = function(rows) {
    fit <- lme4::lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), rows)
    function() lme4::fixef(fit)[["service"]]
  }
)
package <- switch(peer, gamm4 = "gamm4", geeglm = "geepack", lmer = , "lme4 by hand" = "lme4", "mgcv")
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)

timed <- function(rows) {
  if (peer != "lmer") rows$id <- factor(rows$id)
  seconds <- system.time(curve <- peers[[peer]](rows))[["elapsed"]]
  list(seconds = seconds, curve = curve)
}
invisible(suppressMessages(try(timed(head(cohort, 1000)), silent = TRUE)))
seconds <- c()
while (sum(seconds) < 2) {
  found <- timed(cohort)
  seconds <- c(seconds, found$seconds)
}
report <- list(
  seconds = median(seconds),
  version = sprintf("%s %s on R %s", package, packageVersion(package), getRversion())
)
report[[if (peer == "lmer") "slope" else "curve"]] <- as.vector(found$curve())
cat(jsonlite::toJSON(report, auto_unbox = TRUE, digits = NA))

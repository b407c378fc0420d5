# The peers' side of sweep.py. It reads a JSON list of jobs, and writes a verdict for each.
# `excess` is our criterion less the peer's, in the units of -2 log likelihood.
suppressPackageStartupMessages(library(mgcv))

family_of <- function(job) {
  switch(job$family,
    gaussian = gaussian(), binomial = binomial(job$link), poisson = poisson(),
    negative_binomial = nb(), gamma = Gamma("log")
  )
}

by_mgcv <- function(job, rows) {
  terms <- sprintf("s(%s, bs = 'cr', k = %d)", names(job$knots), lengths(job$knots))
  formula <- reformulate(c("x", terms, if (job$has_effects) "s(id, bs = 're')"), "y")
  fit_at <- function(sp) {
    knots <- lapply(job$knots, unlist)
    gam(formula, family_of(job), rows, knots = knots, method = "REML", sp = sp)
  }
  best <- fit_at(NULL)
  found <- list(
    converged = best$converged && best$outer.info$conv == "full convergence",
    has_run_off = job$family != "gaussian" && max(abs(best$linear.predictors)) > 25
  )
  if (!is.null(job$weights)) {
    sp <- unlist(job$weights) * sapply(best$smooth, function(term) term$S.scale)
    found$excess <- 2 * unname(fit_at(pmin(sp, 1e4 * pmax(best$sp, 1e7)))$gcv.ubre - best$gcv.ubre)
  }
  found
}

by_lme4 <- function(job, rows) {
  best <- if (job$family == "gaussian") {
    lme4::lmer(job$formula, rows, REML = FALSE)
  } else {
    lme4::glmer(job$formula, rows, family_of(job), lme4::glmerControl("bobyqa", tolPwrss = 1e-12))
  }
  doubts <- grep("singular", best@optinfo$conv$lme4$messages, value = TRUE, invert = TRUE)
  found <- list(
    converged = best@optinfo$conv$opt == 0 && !length(doubts),
    has_run_off = job$family != "gaussian" && max(abs(predict(best))) > 25
  )
  if (!is.null(job$deviance)) found$excess <- job$deviance + 2 * as.numeric(logLik(best))
  found
}

verdicts <- lapply(jsonlite::fromJSON(file("stdin"), simplifyVector = FALSE), function(job) {
  rows <- transform(read.csv(job$path), id = factor(id))
  fit <- if (job$peer == "mgcv") by_mgcv else by_lme4
  tryCatch(suppressMessages(suppressWarnings(fit(job, rows))), error = function(problem) {
    list(converged = FALSE, error = conditionMessage(problem))
  })
})
cat(jsonlite::toJSON(verdicts, auto_unbox = TRUE, digits = NA))

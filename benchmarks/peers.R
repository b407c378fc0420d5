# One timed fit for speed.py. Arguments: a peer, a race of races.py as JSON, and a CSV file.
# The peer "data" writes the race's data set from lme4 to that file instead.
arguments <- commandArgs(trailingOnly = TRUE)
peer <- arguments[1]
race <- jsonlite::fromJSON(arguments[2])
package <- switch(peer, bam = , bam_re = , gamm = "mgcv", clmm = "ordinal", geeglm = "geepack", data = "lme4", peer)
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) quit(status = 3)
if (peer == "data") {
  write.csv(get(race$rows), arguments[3], row.names = FALSE)
  cat("{}")
  quit()
}

cohort <- read.csv(arguments[3], stringsAsFactors = TRUE)
for (group in c(unlist(race$groups), if (nzchar(race$errors)) "id")) {
  cohort[[group]] <- factor(cohort[[group]])
}
curves <- unlist(race$curves)
family <- switch(paste(package, race$family),
  "mgcv ordinal" = ocat(R = 5), "mgcv beta" = betar(), "mgcv tweedie" = tw(), "ordinal ordinal" = NULL,
  "glmmTMB beta" = beta_family(), "glmmTMB negative_binomial" = nbinom2(), get(race$family)()
)
size <- if (length(curves) == 1 && !nzchar(race$by)) 40 else 20
with_terms <- function(...) {
  as.formula(paste(race$response, "~", paste(c(sub("^C", "factor", race$linear), ...), collapse = "+")))
}
written <- unlist(race$written)
with_arguments <- function(call) {
  if (length(written) && nzchar(written[4])) call <- sub("[)]$", paste(",", written[4], ")"), call)
  eval(str2lang(call), parent.frame())
}
smooths <- if (length(written)) {
  written[3]
} else if (nzchar(race$surface)) {
  sprintf("te(t, %s, bs = 'cr', k = c(15, 10))", race$surface)
} else if (nzchar(race$by)) {
  c(race$by, sprintf("s(t, by = %s, bs = 'cr', k = %d)", race$by, size))
} else {
  sprintf("s(%s, bs = 'cr', k = %d)", curves, size)
}

# Each fits, and returns a function that gives the linear predictor without the random effects.
peers <- list(
  # It ignores any clusters.
  bam = function(rows) {
    threads <- as.integer(Sys.getenv("BAM_THREADS", "1"))
    fit <- with_arguments("bam(with_terms(smooths), family, rows, discrete = TRUE, nthreads = threads)")
    function(new) predict(fit, new)
  },
  nlme = function(rows) {
    formula <- with_terms(smooths)
    fit <- with_arguments(sprintf("%s(formula, rows)", if (grepl("random", written[4])) "lme" else "gls"))
    function(new) model.matrix(formula, new) %*% (if (inherits(fit, "lme")) fixef(fit) else coef(fit))
  },
  bam_re = function(rows) {
    fit <- bam(with_terms(smooths, "s(id, bs = 're')"), family, droplevels(rows), discrete = TRUE)
    function(new) predict(fit, new, exclude = "s(id)")
  },
  glmmTMB = function(rows) {
    zero <- reformulate(if (nzchar(race$zero)) race$zero else "0")
    fit <- glmmTMB(with_terms("splines::bs(t, df = 14)", "(1 | id)"), rows, family, zero)
    function(new) predict(fit, new, re.form = NA)
  },
  clmm = function(rows) {
    rows$y <- ordered(rows$y)
    fit <- clmm(with_terms("splines::bs(t, df = 14)", "(1 | id)"), data = rows)
    function(new) model.matrix(with_terms("splines::bs(t, df = 14)"), new)[, -1] %*% fit$beta
  },
  gamm = function(rows) {
    fit <- gamm(
      with_terms(smooths), list(id = ~1), nlme::corCAR1(form = ~ t | id), data = rows, method = "REML"
    )
    function(new) predict(fit$gam, new)
  },
  geeglm = function(rows) {
    formula <- with_terms("splines::bs(t, df = 14)")
    fit <- geeglm(formula, family, rows, id = id, corstr = "exchangeable")
    function(new) predict(fit, new)
  },
  lme4 = function(rows) {
    effects <- sprintf("(1 | %s)", race$groups)
    if (nzchar(race$slope)) effects[1] <- sprintf("(1 + %s | %s)", race$slope, race$groups[1])
    rows$prior <- if (nzchar(race$weights)) rows[[race$weights]] else 1
    fit <- if (race$family == "gaussian") {
      lmer(with_terms(effects), rows)
    } else {
      glmer(with_terms(effects), rows, family, weights = prior)
    }
    vcov(fit)
    function(new) predict(fit, new, re.form = NA)
  },
  LMMsolver = function(rows) {
    splines <- reformulate(sprintf("spl1D(%s, nseg = %d)", curves, size - 3))
    effects <- c(unlist(race$groups), if (nzchar(race$slope)) paste0("id:", race$slope))
    random <- if (length(effects)) reformulate(effects)
    fit <- LMMsolve(with_terms(), random, splines, data = rows)
    function(new) {
      slopes <- coef(fit)[race$linear]
      trends <- lapply(seq_along(curves), function(k) obtainSmoothTrend(fit, newdata = new, which = k)$ypred)
      Reduce(`+`, trends) + as.vector(as.matrix(new[race$linear]) %*% unlist(slopes))
    }
  }
)

invisible(suppressMessages(try(peers[[peer]](head(cohort, 1000)), silent = TRUE)))
seconds <- c()
while (sum(seconds) < 2) {
  start <- Sys.time()
  predictor <- suppressMessages(peers[[peer]](cohort))
  seconds <- c(seconds, as.numeric(Sys.time() - start, units = "secs"))
}
report <- list(
  seconds = median(seconds),
  version = sprintf("%s %s on R %s", package, packageVersion(package), getRversion())
)
some <- head(cohort, 20000)
if ("eta" %in% names(some)) report$error <- sd(predictor(some) - some$eta)
cat(jsonlite::toJSON(report, auto_unbox = TRUE, digits = NA))

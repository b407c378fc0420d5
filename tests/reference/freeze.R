# Simulates the CSV files in this folder, fits them with lme4, nlme and mgcv, and writes the
# results to frozen.json, so that the tests never need R. From the repository's root:
#
#     Rscript tests/reference/freeze.R
#
# Each entry names its data, the mixedsmooth call that must match it, and the peer. Rows count
# from zero. `llf` is the restricted likelihood unless the options ask for ML; `aic` is always ML.
# A rerun gives the same files, except that crossed_slope can move by one part in a million.

suppressPackageStartupMessages({
  library(mgcv)
  library(lme4)
  library(clubSandwich)
})
options(warn = 1)
folder <- "tests/reference"
source(file.path(folder, "record.R"))

# Simulated data --------------------------------------------------------------------------------

# Shuffles and rounds the rows, writes them, and returns the path. Fits read the file back.
write_rows <- function(data, name) {
  data[] <- lapply(data, function(column) if (is.double(column)) signif(column, 5) else column)
  path <- file.path(folder, paste0(name, ".csv"))
  write.csv(data[sample(nrow(data)), ], path, row.names = FALSE, quote = FALSE)
  path
}

# Clusters of the given sizes, with x varying by row and arm by cluster.
clusters <- function(sizes) {
  id <- rep(seq_along(sizes), sizes)
  data.frame(id, arm = c("a", "b", "c")[id %% 3 + 1], x = rnorm(length(id)))
}

within_cluster <- function(sizes, draw) unlist(lapply(sizes, draw))
trend <- function(d) 2 + 0.5 * d$x + 0.3 * d$t + c(a = 0, b = 0.8, c = -0.4)[d$arm]
effect <- function(group, sd) rnorm(length(unique(group)), sd = sd)[as.integer(factor(group))]
noise <- function(d, sd = 1) rnorm(nrow(d), sd = sd)
correlated <- function(V) drop(rnorm(nrow(V)) %*% chol(V))

independent <- function(d, rho) diag(nrow(d))
exchangeable <- function(d, rho) rho * same(d$id) + diag(1 - rho, nrow(d))
serial <- function(d, rho) same(d$id) * rho^distance(d$t)
serial_visits <- function(d, rho) same(d$id) * rho^distance(d$visit)
serial_cycles <- function(d, rho) same(d$cycle) * serial(d, rho)

crossed <- local({
  set.seed(1)
  n <- 400
  d <- data.frame(
    a = sprintf("a%02d", sample(25, n, TRUE, prob = 4:28)),
    b = sprintf("b%02d", sample(12, n, TRUE, prob = 3:14)),
    arm = sample(c("a", "b", "c"), n, TRUE), x = rnorm(n), t = runif(n, 0, 4)
  )
  level <- effect(d$a, 1)
  d$y <- trend(d) + level + effect(d$b, 0.7) + noise(d, 0.8)
  d$y_slope <- d$y + (0.2 * level + effect(d$a, 0.35)) * d$t
  write_rows(d, "crossed")
})

# The labels of b repeat from one level of a to the next.
nested <- local({
  set.seed(2)
  d <- clusters(c(42, 45, 48, 53, 57, 61, 66, 74, 90))
  d <- data.frame(
    a = paste0("a", d$id), b = paste0("b", sample(6, nrow(d), TRUE, prob = 2:7)),
    d[c("arm", "x")], t = runif(nrow(d), 0, 4)
  )
  d$y <- trend(d) + effect(d$a, 1) + effect(paste(d$a, d$b), 0.6) + noise(d, 0.8)
  write_rows(d, "nested")
})

# Clusters of 1 to 10 rows. t is continuous; visit is a whole number, with gaps.
panel <- local({
  set.seed(3)
  sizes <- sample(rep(1:10, 6))
  d <- clusters(sizes)
  d$visit <- within_cluster(sizes, function(m) sort(sample(12, m)))
  d$t <- (d$visit - runif(nrow(d), 0, 0.9)) / 2
  d$w <- runif(nrow(d), 0.3, 3)
  d$known <- rnorm(nrow(d))
  sd <- exp(0.12 * d$t) * c(a = 0.7, b = 1.1, c = 0.5)[d$arm]
  d$y_slope <- trend(d) + effect(d$id, 1) + effect(d$id, 0.3) * d$t + noise(d, 0.7)
  d$y_weighted <- trend(d) + d$known + effect(d$id, 1) + noise(d) / sqrt(d$w)
  d$y_wave <- trend(d) + sin(1.5 * d$t) + effect(d$id, 0.8) + noise(d, 0.6)
  d$y_unequal <- trend(d) + sd * correlated(exchangeable(d, 0.4))
  d$y_visits <- trend(d) + correlated(serial_visits(d, 0.6))
  d$y_alternating <- trend(d) + correlated(serial_visits(d, -0.5))
  d$y_serial <- trend(d) + sd * correlated(serial(d, 0.5))
  d$y_intercept <- trend(d) + effect(d$id, 1) + correlated(serial(d, 0.3))
  d$y_nugget <- trend(d) + effect(d$id, 1.2) + correlated(serial(d, 0.4)) + noise(d, 0.5)

  # Noise with most of each cluster's own line removed puts the estimates on the boundary.
  error <- noise(d)
  error <- error - 0.7 * fitted(lm(error ~ factor(d$id) * d$t))
  d$y_singular <- trend(d) + error
  d$y_rank_one <- trend(d) + effect(d$id, 1) * (1 - 0.4 * d$t) + error
  write_rows(d, "panel")
})

large_clusters <- local({
  set.seed(4)
  d <- clusters(c(55, 80, 100, sample(rep(1:9, 3))))
  d$t <- runif(nrow(d), 0, 4)
  d$y <- trend(d) + correlated(exchangeable(d, 0.35))
  write_rows(d, "large_clusters")
})

# One to three cycles in each cluster, whose times overlap.
cycles <- local({
  set.seed(5)
  counts <- sample(rep(1:3, 12))
  days <- sample(3:8, sum(counts), TRUE)
  d <- clusters(tapply(days, rep(seq_along(counts), counts), sum))
  d$cycle <- rep(within_cluster(counts, seq_len), days)
  d$t <- within_cluster(days, function(m) sort(sample(10, m)))
  d$y <- trend(d) + effect(d$id, 1) + correlated(serial_cycles(d, 0.55))
  write_rows(d, "cycles")
})

series <- local({
  set.seed(6)
  n <- 300
  d <- data.frame(arm = sample(c("a", "b", "c"), n, TRUE), x = rnorm(n))
  d$t <- cumsum(runif(n, 0.1, 0.9))
  d$y <- trend(d) - 0.28 * d$t + correlated(0.7^distance(d$t)) + noise(d, 0.6)
  write_rows(d, "series")
})

# Four occasions, numbered by t, of which half the clusters miss some.
occasions <- local({
  set.seed(7)
  sizes <- sample(rep(1:4, c(5, 15, 30, 50)))
  d <- clusters(sizes)
  d$t <- within_cluster(sizes, function(m) sort(sample(4, m)))
  correlation <- matrix(c(1, .6, .2, -.2, .6, 1, .5, .1, .2, .5, 1, .4, -.2, .1, .4, 1), 4)
  block <- correlation * tcrossprod(c(0.8, 1, 1.5, 1.1))
  d$y <- trend(d) + correlated(same(d$id) * block[d$t, d$t])
  d$y_negative <- trend(d) + correlated(exchangeable(d, -0.2))
  write_rows(d, "occasions")
})

# t takes 30 unevenly spaced values and u takes 25.
curves <- local({
  set.seed(8)
  d <- clusters(sample(rep(2:11, 7)))
  grid <- round(seq(0, 6, length.out = 30) + c(0, runif(28, -0.07, 0.07), 0), 2)
  d$t <- sample(grid, nrow(d), TRUE)
  d$u <- sample(seq(10, 58, by = 2), nrow(d), TRUE)
  d$z <- rnorm(nrow(d), 0.5)
  wave <- trend(d) + sin(1.5 * d$t)
  bump <- 1.5 * exp(-((d$u - 30) / 10)^2)
  d$y <- wave + noise(d, 0.6)
  d$y_two <- wave + bump + noise(d, 0.6)
  d$y_two_mixed <- wave + bump + effect(d$id, 0.8) + noise(d, 0.6)
  d$y_varying <- wave + d$z * (1 + cos(d$t)) + effect(d$id, 0.8) + noise(d, 0.6)
  write_rows(d, "curves")
})

# lme4 ------------------------------------------------------------------------------------------

# Six cubic B-splines on evenly spaced knots, less the constant, centred over the rows of `t`.
centred_bspline <- function(t, at = t) {
  inner <- seq(min(t), max(t), length.out = 4)[2:3]
  basis <- function(values) splines::bs(values, knots = inner, Boundary.knots = range(t))
  sweep(basis(at), 2, colMeans(basis(t)))
}

bspline_case <- function() {
  t <- read_rows(panel)$t
  entry <- lmer_case(
    panel, "y_wave ~ x + arm + bspline(t, df=6) + (1 | id)", "id",
    r_formula = "y_wave ~ x + arm + basis + (1 | id)",
    prepare = function(d) within(d, basis <- centred_bspline(t)),
    extra = function(fit) {
      at <- seq(0.25, 5.5, by = 0.75)
      columns <- grep("^basis", names(fixef(fit)))
      covariance <- as.matrix(vcov(fit))[columns, columns]
      design <- centred_bspline(t, at)
      list(curve = curve_entry("bspline(t)", at, design, fixef(fit)[columns], covariance))
    }
  )
  # The restricted likelihood depends on which basis spans the curve.
  entry$llf <- NULL
  entry
}

lme4_cases <- list(
  crossed = lmer_case(crossed, "y ~ x + t + arm + (1 | a) + (1 | b)"),
  crossed_ml = lmer_case(crossed, "y ~ x + t + arm + (1 | a) + (1 | b)", reml = FALSE),
  crossed_slope = lmer_case(crossed, "y_slope ~ x + t + arm + (1 + t | a) + (1 | b)"),
  nested = lmer_case(nested, "y ~ x + t + arm + (1 | a/b)", "a"),
  correlated_slope = lmer_case(
    "examples/data/macs_cd4_percent.csv",
    "cd4_percent ~ smoker + age + time + (1 + time | id)", "id"
  ),
  independent_slope = lmer_case(panel, "y_slope ~ x + t + arm + (1 + t || id)", "id"),
  weights_and_offset = lmer_case(
    panel, "y_weighted ~ x + t + arm + offset(known) + (1 | id)", "id",
    weights = "w"
  ),
  zero_variance = lmer_case(panel, "y_singular ~ x + t + arm + (1 | id)", "id"),
  perfect_correlation = lmer_case(panel, "y_rank_one ~ x + t + arm + (1 + t | id)", "id"),
  bspline = bspline_case()
)

# nlme ------------------------------------------------------------------------------------------

by_arm <- varIdent(form = ~ 1 | arm)
by_time <- varExp(form = ~t)
compound <- corCompSymm(form = ~ 1 | id)
continuous <- corCAR1(0.4, form = ~ t | id)
with_nugget <- corExp(c(1, 0.2), form = ~ t | id, nugget = TRUE)
intercept <- ~ 1 | id

unstructured_case <- function(reml) {
  nlme_case(
    occasions, "y", "covariance=ms.Unstructured('t')",
    list(correlation = corSymm(form = ~ t | id), weights = varIdent(form = ~ 1 | t)),
    covariance = function(fit, d) {
      complete <- names(which.max(table(d$id)))
      same(d$id) * unclass(getVarCov(fit, individual = complete))[d$t, d$t]
    },
    reml = reml
  )
}

nlme_cases <- list(
  variance_by_arm = nlme_case(
    panel, "y_unequal", "covariance=ms.Independence(variance='arm')",
    list(weights = by_arm), independent
  ),
  variance_by_time = nlme_case(
    panel, "y_unequal", "covariance=ms.Independence(variance='t')",
    list(weights = by_time), independent
  ),
  exchangeable = nlme_case(
    panel, "y_unequal", "covariance=ms.Exchangeable()", list(correlation = compound), exchangeable
  ),
  exchangeable_negative = nlme_case(
    occasions, "y_negative", "covariance=ms.Exchangeable()",
    list(correlation = compound), exchangeable
  ),
  exchangeable_variance = nlme_case(
    panel, "y_unequal", "covariance=ms.Exchangeable(variance='t')",
    list(correlation = compound, weights = by_time), exchangeable
  ),
  exchangeable_large = nlme_case(
    large_clusters, "y", "covariance=ms.Exchangeable()", list(correlation = compound), exchangeable
  ),
  ar1_gaps = nlme_case(
    panel, "y_visits", "covariance=ms.AR1('visit')",
    list(correlation = corAR1(0.6, form = ~ visit | id)), serial_visits
  ),
  ar1_negative = nlme_case(
    panel, "y_alternating", "covariance=ms.AR1('visit')",
    list(correlation = corAR1(-0.5, form = ~ visit | id)), serial_visits
  ),
  ar1_continuous = nlme_case(
    panel, "y_serial", "covariance=ms.AR1('t')", list(correlation = continuous), serial
  ),
  ar1_intercept = nlme_case(
    panel, "y_intercept", "covariance=ms.AR1('t')",
    list(random = intercept, correlation = continuous), serial
  ),
  ar1_intercept_ml = nlme_case(
    panel, "y_intercept", "covariance=ms.AR1('t')",
    list(random = intercept, correlation = continuous), serial,
    reml = FALSE
  ),
  # clubSandwich stops with an error on this fit.
  ar1_nugget = nlme_case(
    panel, "y_nugget", "covariance=ms.AR1('t', nugget=True)",
    list(correlation = with_nugget), serial,
    sandwich = FALSE
  ),
  ar1_nugget_intercept = nlme_case(
    panel, "y_nugget", "covariance=ms.AR1('t', nugget=True)",
    list(random = intercept, correlation = with_nugget), serial
  ),
  ar1_variance = nlme_case(
    panel, "y_serial", "covariance=ms.AR1('t', variance='arm + t')",
    list(correlation = continuous, weights = varComb(by_arm, by_time)), serial
  ),
  ar1_within = nlme_case(
    cycles, "y", "covariance=ms.AR1('t', within='cycle')",
    list(random = intercept, correlation = corCAR1(0.4, form = ~ t | id / cycle)), serial_cycles
  ),
  ar1_long_series = nlme_case(
    series, "y", "covariance=ms.AR1('t', nugget=True)", list(correlation = with_nugget), serial
  ),
  ar1_fixed_rho = nlme_case(
    panel, "y_serial", "covariance=ms.AR1('t', rho=0.3)",
    list(correlation = corCAR1(0.3, form = ~ t | id, fixed = TRUE)),
    function(d, rho) serial(d, 0.3)
  ),
  unstructured = unstructured_case(reml = TRUE),
  unstructured_ml = unstructured_case(reml = FALSE),
  known = nlme_case(
    panel, "y_nugget",
    paste0(
      "covariance=ms.Known(lambda rows: 0.5 * np.eye(len(rows)) + 1.5 * np.exp(",
      "-np.subtract.outer(np.asarray(rows['t']), np.asarray(rows['t'])) ** 2 / 4))"
    ),
    list(correlation = corGaus(c(2, 0.25), form = ~ t | id, nugget = TRUE, fixed = TRUE)),
    covariance = function(fit, d) diag(0.5, nrow(d)) + 1.5 * same(d$id) * exp(-distance(d$t)^2 / 4),
    reml = FALSE, sigma = sqrt(2)
  )
)

# mgcv ------------------------------------------------------------------------------------------

every_value <- lapply(read_rows(curves)[c("t", "u")], function(column) sort(unique(column)))
eight_knots <- c(0, 0.7, 1.5, 2.4, 3.2, 4.1, 5.2, 6)

# bs = "bs" wants `degree` more knots beyond each end. Where they lie does not affect the fit.
padded <- function(knots, degree) {
  list(t = c(min(knots) - degree:1 / 5, knots, max(knots) + 1:degree / 5))
}

mgcv_cases <- list(
  smooth = mgcv_case(
    curves, "y ~ x + arm + s(t)", y ~ x + arm + s(t, bs = "cr", k = 30),
    every_value["t"], "s(t)", ~ x + arm + t
  ),
  two_smooths_gcv = mgcv_case(
    curves, "y_two ~ x + arm + s(t) + s(u)",
    y_two ~ x + arm + s(t, bs = "cr", k = 30) + s(u, bs = "cr", k = 25),
    every_value, c("s(t)", "s(u)"),
    select = "gcv"
  ),
  two_smooths_intercept = mgcv_case(
    curves, "y_two_mixed ~ x + arm + s(t) + s(u) + (1 | id)",
    y_two_mixed ~ x + arm + s(t, bs = "cr", k = 30) + s(u, bs = "cr", k = 25),
    every_value, c("s(t)", "s(u)"), ~ x + arm + t + u
  ),
  varying_coefficient = mgcv_case(
    curves, "y_varying ~ x + arm + s(t) + s(t, by=z) + (1 | id)",
    y_varying ~ x + arm + s(t, bs = "cr", k = 30) + s(t, by = z, bs = "cr", k = 30),
    every_value["t"], c("s(t)", "s(t, by=z)"), ~ x + arm + t * z
  ),
  eight_knots = mgcv_case(
    curves, sprintf("y ~ x + arm + s(t, knots=[%s])", toString(eight_knots)),
    y ~ x + arm + s(t, bs = "cr", k = 8), list(t = eight_knots), "s(t)", ~ x + arm + t
  ),
  order_1 = mgcv_case(
    curves, "y ~ x + arm + s(t, order=1)", y ~ x + arm + s(t, bs = "bs", k = 30, m = c(1, 1)),
    padded(every_value$t, 1), "s(t)", ~ x + arm
  ),
  # mgcv warns that 34 functions exceed the 30 distinct values. The penalty determines the rest.
  order_3 = mgcv_case(
    curves, "y ~ x + arm + s(t, order=3)", y ~ x + arm + s(t, bs = "bs", k = 34, m = c(5, 3)),
    padded(every_value$t, 5), "s(t)", ~ x + arm + t + I(t^2)
  )
)

jsonlite::write_json(
  c(lme4_cases, nlme_cases, mgcv_cases), file.path(folder, "frozen.json"),
  auto_unbox = TRUE, digits = I(10), pretty = TRUE
)

# Cyclic curves, surfaces and subject curves by mgcv and nlme. From the repository's root:
#
#     Rscript tests/reference/shapes.R
#
# It writes shapes.csv and shapes.json. Fitted values have the random effects at zero.

suppressPackageStartupMessages(library(mgcv))
folder <- "tests/reference"
set.seed(1)
d <- data.frame(id = rep(1:40, each = 10), t = sample(0:35, 400, TRUE) / 2, u = runif(400, 0, 3))
d$x <- rnorm(400)
noise <- 0.5 * d$x + rnorm(40, sd = 0.6)[d$id] + rnorm(400, sd = 0.5)
d$y_cyclic <- sin(pi * d$t / 6) + 0.5 * cos(pi * d$t / 2) + noise
d$y_surface <- sin(d$t / 3) * d$u + 2 * exp(-(d$t - 9)^2 / 30 - (d$u - 1)^2) + noise
d$y_subject <- sin(d$t / 3) + rnorm(40, sd = 0.06)[d$id] * d$t +
  rnorm(40, sd = 0.7)[d$id] * cos(d$t / 2.5) + noise
write.csv(signif(d, 5), file.path(folder, "shapes.csv"), row.names = FALSE)
d <- read.csv(file.path(folder, "shapes.csv"))
d$id <- factor(d$id)
d$phase <- d$t %% 12
rows <- seq(1, 400, by = 10)

from_gam <- function(formula, peer, ...) {
  fit <- gam(peer, data = d, method = "REML", ..., control = list(newton = list(conv.tol = 1e-10)))
  mean <- predict(fit, d[rows, ], exclude = "s(id)", se.fit = TRUE)
  list(
    formula = formula, rows = rows - 1, fitted = as.vector(mean$fit), se = as.vector(mean$se.fit),
    x = coef(fit)[["x"]], x_se = sqrt(vcov(fit)["x", "x"]), scale = fit$sig2,
    edf = sum(fit$edf[!startsWith(names(fit$edf), "s(id)")])
  )
}

# The tensor product of mgcv's cubic bases, with each roughness integrated over the other variable.
margin <- function(values, count) {
  knots <- quantile(unique(values), seq(0, 1, length.out = count))
  basis <- smoothCon(s(v, bs = "cr", k = count), data.frame(v = values), list(v = knots),
    scale.penalty = FALSE
  )[[1]]
  fine <- PredictMat(basis, data.frame(v = min(values) + diff(range(values)) * (1:2e4 - 0.5) / 2e4))
  list(X = basis$X, S = basis$S[[1]], G = crossprod(fine) * diff(range(values)) / 2e4)
}
first <- margin(d$t, 7)
second <- margin(d$u, 6)
d$basis <- tensor.prod.model.matrix(list(first$X, second$X))
integrated <- list(basis = list(first$S %x% second$G, first$G %x% second$S))

# Each subject's spline as independent effects, orthogonal over the rows to the line.
subject <- local({
  own <- margin(d$t, 9)
  modes <- eigen(own$S, symmetric = TRUE)
  d$z <- resid(lm(own$X %*% modes$vectors[, 1:7] %*% diag(modes$values[1:7]^-0.5) ~ d$t))
  d$z <- d$z / sqrt(mean(rowSums(d$z^2)))
  fit <- lme(y_subject ~ x + t, d, list(id = pdBlocked(list(pdSymm(~t), pdIdent(~ z - 1)))),
    control = list(msTol = 1e-12, tolerance = 1e-12)
  )
  variances <- diag(getVarCov(fit))
  list(
    formula = "y_subject ~ x + t + (s(t, knots=9) | id)", rows = rows - 1,
    conditional = as.vector(fitted(fit))[rows], llf = c(logLik(fit)),
    variance_components = list(
      "var(id: Intercept)" = variances[[1]], "var(id: t)" = variances[[2]],
      "var(id: s(t))" = variances[[3]], scale = fit$sigma^2
    )
  )
})

cases <- list(
  cyclic = from_gam(
    "y_cyclic ~ x + s(t, period=12) + (1 | id)",
    y_cyclic ~ x + s(phase, bs = "cc", k = 25) + s(id, bs = "re"),
    knots = list(phase = 0:24 / 2)
  ),
  same_penalty = from_gam(
    "y_surface ~ x + te(t, u, knots=[7, 6]) + (1 | id)",
    y_surface ~ 0 + x + basis + s(id, bs = "re"),
    paraPen = integrated
  ),
  mgcv_te = from_gam(
    "y_surface ~ x + te(t, u) + (1 | id)", y_surface ~ x + te(t, u, k = 10) + s(id, bs = "re")
  ),
  subject = subject
)
jsonlite::write_json(cases, file.path(folder, "shapes.json"), auto_unbox = TRUE, digits = I(10))

# The calls of docs/translating.md for the further smooths and covariances. From the repository's root:
#
#     Rscript tests/reference/translations.R
#
# It writes translations.csv and translations.json, whose keys are the calls as that page has them.

suppressPackageStartupMessages(for (p in c("mgcv", "mmrm", "geepack")) library(p, character.only = TRUE))
folder <- "tests/reference"
set.seed(1)
d <- expand.grid(visit = 1:6, id = 1:90)
n <- nrow(d)
d <- transform(d,
  occasion = paste0("v", visit), arm = c("a", "b")[id %% 2 + 1], site = (id - 1) %/% 30,
  number = (id - 1) %% 30, t = runif(n), u = runif(n), x = runif(n), place = sample(40, n, TRUE)
)
d$east <- runif(40, 0, 30)[d$place]
d$north <- runif(40, 0, 20)[d$place]
serial <- as.vector(replicate(90, arima.sim(list(ar = 0.5, ma = 0.4), 6)))
field <- unlist(lapply(split(d, d$id), function(rows) {
  t(chol(exp(-(as.matrix(dist(rows[c("t", "u")])) / 0.5)^1.5) + diag(0.3, 6))) %*% rnorm(6)
}))
level <- rnorm(90)[d$id]
d$y <- d$t + serial * (1 + d$visit / 8) * (1 + (d$arm == "b") / 3) + level
d$yield <- d$t + field
d$size <- (6 + 12 * d$t + level) * (1 + rnorm(n, sd = 0.1))
d$event <- ifelse(d$visit <= 3, as.integer(d$y > 0.5), NA) # geepack cannot have gaps
d$z <- sin(4 * d$t) + d$u + cos(3 * d$t) * sin(3 * d$u) + rnorm(n, sd = 0.4)
d$peak <- sin(3 * d$t) + 2 * exp(-300 * (d$t - 0.4)^2) + rnorm(n, sd = 0.4)
d$depth <- sin(d$east / 6) * cos(d$north / 6) + rnorm(n, sd = 0.5)
d <- d[runif(n) > 0.2 | d$visit <= 3, ]
numbers <- sapply(d, is.double)
d[numbers] <- signif(d[numbers], 5)
write.csv(d, file.path(folder, "translations.csv"), row.names = FALSE)
d <- transform(read.csv(file.path(folder, "translations.csv"), stringsAsFactors = TRUE), id = factor(id))
rows <- seq(1, nrow(d), by = 8)

calls <- c(
  'gam(z ~ s(t) + s(u) + ti(t, u), method="REML")',
  'gam(z ~ s(t, u), method="REML")',
  'gam(depth ~ s(east, north, k=40), method="REML")',
  'gam(peak ~ s(t, bs="ad"), method="REML")',
  'gam(z ~ s(t, bs="cr") + s(u, bs="cr") + s(x, bs="cr"), select=TRUE, method="REML")',
  "gls(y ~ t, correlation=corARMA(form=~visit | id, p=1, q=1))",
  "lme(y ~ t, random=~1 | id, correlation=corARMA(form=~visit | id, q=2))",
  "gls(yield ~ t, correlation=corExp(form=~t + u | id))",
  "gls(yield ~ t, correlation=corGaus(form=~t + u | id, nugget=TRUE))",
  "gls(yield ~ t, correlation=corSpher(c(1, 0.2), form=~t + u | id, nugget=TRUE))",
  "lme(size ~ t, random=~1 | id, weights=varPower())",
  "gls(size ~ t, weights=varPower(fixed=0.5))",
  "gls(y ~ t, correlation=corSymm(form=~visit | id))",
  "gls(y ~ t, correlation=corCompSymm(form=~1 | site/number))",
  "mmrm(y ~ t + toep(occasion | id))",
  "mmrm(y ~ t + toeph(occasion | id))",
  "mmrm(y ~ t + us(occasion | arm / id))",
  'geeglm(event ~ t, binomial, id=id, corstr="unstructured")'
)

frozen <- function(text) {
  call <- str2lang(text)
  call$data <- quote(d)
  fit <- eval(call, globalenv())
  if (inherits(fit, "gam")) {
    mean <- predict(fit, d[rows, ], se.fit = TRUE)
    return(list(rows = rows - 1, fitted = as.vector(mean$fit), se = as.vector(mean$se.fit), edf = sum(fit$edf)))
  }
  entry <- list(
    params = unname(if (inherits(fit, "lme")) fixef(fit) else coef(fit)), bse = unname(sqrt(diag(vcov(fit))))
  )
  if (!inherits(fit, "geeglm")) entry$llf <- as.numeric(logLik(fit))
  if (inherits(fit, "mmrm")) entry$df <- unname(summary(fit)$coefficients[, "df"])
  if (inherits(fit, c("gls", "lme"))) {
    parts <- fit$modelStruct[c("corStruct", "varStruct")]
    entry$parameters <- as.list(unlist(unname(lapply(parts, coef, unconstrained = FALSE))))
    entry$variance <- fit$sigma^2
  }
  entry
}
jsonlite::write_json(
  sapply(calls, frozen, simplify = FALSE), file.path(folder, "translations.json"),
  auto_unbox = TRUE, digits = 9, pretty = TRUE
)

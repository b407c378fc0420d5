# Categories, proportions, zeros, heavy tails and modelled dispersions, by glmmTMB, ordinal, mgcv,
# nlme and glm. From the repository's root:
#
#     Rscript tests/reference/distributions.R
#
# It writes distributions.csv and distributions.json. Every name and parameter is converted to
# mixedsmooth's.

suppressWarnings(suppressPackageStartupMessages({
  library(glmmTMB); library(ordinal); library(mgcv)
}))
folder <- "tests/reference"
set.seed(2)
n <- 100
size <- 6 * n
d <- data.frame(id = rep(1:n, each = 6), t = sample(0:14, size, TRUE) / 5, x = rnorm(size))
d$arm <- rep(0:1, each = 6)
d$site <- (d$id - 1) %/% 10
d$rater <- sample(12, size, TRUE)
d$w <- sample(3, size, TRUE)
d$years <- runif(size, 0.5, 2)
effects <- rnorm(n, sd = 0.5)[d$id] + rnorm(n, sd = 0.3)[d$id] * d$x +
  rnorm(10, sd = 0.4)[d$site + 1] + rnorm(12, sd = 0.3)[d$rater]
eta <- 0.5 * d$x - 0.4 * d$arm + sin(2 * d$t) + effects
present <- rbinom(size, 1, plogis(0.8 - 0.7 * d$x + cos(2 * d$t)))
spread <- exp(0.4 * d$arm + 0.6 * cos(2 * d$t))
d$grade <- findInterval(1.5 * eta + rlogis(size), c(-2, -0.5, 0.5, 2.5))
d$fraction <- rbeta(size, 12 * spread * plogis(eta), 12 * spread * plogis(-eta))
d$cost <- rTweedie(exp(eta), 1.4, 1.3)
d$wild <- 3 + eta + 0.5 * sqrt(spread) * rt(size, 4)
d$normal <- 3 + eta + 0.5 * sqrt(spread) * rnorm(size)
d$growth <- exp(2 + eta / 3) + rnorm(size)
d$linear <- rnbinom(size, size = exp(1 + eta) / 1.5, mu = exp(1 + eta))
d$visits <- present * rnbinom(size, size = 3 / spread, mu = d$years * exp(1.5 + eta))
d$events <- present * rpois(size, exp(1 + eta))
d$spent <- present * rgamma(size, 3 / spread, 3 / spread / exp(eta))
d$cover <- present * d$fraction
d$successes <- present * rbinom(size, 8, plogis(eta))
d$risk <- rbinom(size, 1, 0.3 + 0.1 * d$arm + 0.05 * d$t)
d$rate <- rpois(size, 8 + 2 * d$arm + d$t + 2 * effects)
d$wait <- rgamma(size, 4, 4 * (1 + 0.3 * d$arm + 0.2 * d$t))
write.csv(signif(d, 8), file.path(folder, "distributions.csv"), row.names = FALSE)
d <- read.csv(file.path(folder, "distributions.csv"))
rows <- seq(1, size, by = 24)
knots <- list(t = sort(unique(d$t)))
plain <- function(names) sub("(Intercept)", "Intercept", names, fixed = TRUE)

from_tmb <- function(peer, family, options, formula = deparse1(peer), zi = ~0, disp = ~1,
                     part = "zero", sign = 1, weighted = FALSE) {
  d$prior <- if (weighted) d$w else 1
  control <- glmmTMBControl(optCtrl = list(iter.max = 1e3, eval.max = 1e3, rel.tol = 1e-12))
  fit <- suppressWarnings(glmmTMB(peer, d, family, zi, disp, weights = prior, control = control))
  tables <- summary(fit)$coefficients
  params <- bse <- list()
  for (which in c("cond", "zi", if (length(all.vars(disp))) "disp")) {
    for (name in rownames(tables[[which]])) {
      label <- switch(which, cond = "%s", zi = paste0(part, "(%s)"), disp = "dispersion(%s)")
      multiple <- if (which == "disp") sign else 1
      params[[sprintf(label, plain(name))]] <- multiple * tables[[which]][name, 1]
      bse[[sprintf(label, plain(name))]] <- abs(multiple) * tables[[which]][name, 2]
    }
  }
  s <- sigma(fit)
  own <- if (length(all.vars(disp))) list() else switch(family(fit)$family,
    beta = list(precision = s), nbinom1 = , truncated_nbinom1 = list(alpha = s),
    nbinom2 = , truncated_nbinom2 = list(alpha = 1 / s), Gamma = , gaussian = list(scale = s^2),
    tweedie = list(scale = s, power = unname(family_params(fit))),
    t = list(scale = s^2, df = unname(family_params(fit))), list()
  )
  for (group in names(VarCorr(fit)$cond)) {
    if (group %in% c("id", "rater", "site")) {
      own[[sprintf("var(%s: Intercept)", group)]] <- VarCorr(fit)$cond[[group]][1, 1]
    }
  }
  means <- predict(fit, d[rows, ], type = "response", re.form = NA, se.fit = TRUE)
  laplace <- if (length(VarCorr(fit)$cond)) ", quadrature=1"
  list(
    peer = "glmmTMB", formula = formula,
    options = paste0(options, ", select='ml'", laplace),
    params = params, bse = bse, components = own, llf = as.numeric(logLik(fit)),
    means = unname(means$fit), mean_errors = unname(means$se.fit)
  )
}

from_ordinal <- function(fit, formula, options, chances = NULL) {
  names <- c(names(fit$alpha), names(fit$beta))
  list(
    peer = class(fit)[1], formula = formula, options = paste0("family='ordinal', select='ml'", options),
    params = as.list(coef(fit)[names]), bse = as.list(sqrt(diag(vcov(fit)))[names]),
    llf = as.numeric(logLik(fit)), chances = chances
  )
}
tight <- clmm.control(gradTol = 1e-8, rel.tol = 1e-12)
cumulative <- function(link) {
  fit <- clm(level ~ x + arm + t, data = transform(d, level = ordered(grade)), weights = w, link = link)
  from_ordinal(
    fit, "grade ~ x + arm + t", sprintf(", weights='w', link='%s'", link),
    unname(predict(fit, d[rows, c("x", "arm", "t")])$fit)
  )
}

from_glm <- function(formula, family, options) {
  fit <- glm(formula, family, d, start = c(family$linkfun(mean(d[[all.vars(formula)[1]]])), 0, 0),
             control = glm.control(1e-14, 200))
  scale <- if (family$family == "Gamma") MASS::gamma.dispersion(fit) else 1
  list(
    peer = "glm", formula = deparse1(formula), options = paste0(options, ", select='ml'"),
    params = as.list(setNames(coef(fit), plain(names(coef(fit))))),
    bse = as.list(setNames(sqrt(diag(vcov(fit, dispersion = scale))), plain(names(coef(fit))))),
    means = unname(fitted(fit)[rows])
  )
}

# With a knot at every value, mgcv's curve is the same spline. Each is centred over the rows.
from_gam <- function(peer, family, formula, options, labels = "s(t)", multiples = 1) {
  fit <- gam(peer, family, d, method = "REML", knots = knots)
  terms <- predict(fit, d[rows, ], type = "terms", se.fit = TRUE)
  columns <- grep("^s", colnames(terms$fit))
  curves <- Map(function(column, multiple) {
    list(estimate = unname(multiple * terms$fit[, column]), se = unname(abs(multiple) * terms$se.fit[, column]))
  }, columns, multiples)
  list(
    peer = "gam", formula = formula, options = options, params = list(x = coef(fit)[["x"]]),
    bse = list(x = sqrt(vcov(fit)["x", "x"])), curves = setNames(curves, labels)
  )
}

varying <- nlme::lme(normal ~ x + arm + t, d, ~ 1 | id, weights = nlme::varExp(form = ~t))
cases <- list(
  beta = from_tmb(fraction ~ x + arm + t + (1 | id), beta_family(), "family='beta'"),
  beta_dispersion = from_tmb(
    fraction ~ x + arm + (1 + x | id), beta_family("probit"),
    "family='beta', link='probit', dispersion='arm + t'", disp = ~ arm + t
  ),
  beta_hurdle = from_tmb(
    cover ~ x + t + (1 | id), beta_family(), "family='beta', hurdle='x'", zi = ~x, part = "hurdle"
  ),
  tweedie_crossed = from_tmb(cost ~ x + arm + (1 | id) + (1 | rater), tweedie(), "family='tweedie'"),
  tweedie_dispersion = from_tmb(
    cost ~ x + t + (1 | id), tweedie(), "family='tweedie', dispersion='arm'", disp = ~arm
  ),
  student_nested = from_tmb(wild ~ x + arm + t + (1 | site) + (1 | id), t_family(), "family='student_t'"),
  student_dispersion = from_tmb(
    wild ~ x + t, t_family(), "family='student_t', dispersion='arm'", disp = ~arm, sign = 2
  ),
  linear_counts = from_tmb(linear ~ x + arm + (1 + x | id), nbinom1(), "family='negative_binomial_1'"),
  linear_hurdle = from_tmb(
    linear ~ x + arm + (1 | id), truncated_nbinom1(), "family='negative_binomial_1', hurdle='x'",
    zi = ~x, part = "hurdle"
  ),
  inflated_poisson = from_tmb(
    events ~ x + t + (1 | id) + (1 | rater), poisson(), "family='poisson', zero='x + t'", zi = ~ x + t
  ),
  inflated_weighted = from_tmb(
    events ~ x + t, poisson(), "family='poisson', zero='x', weights='w'", zi = ~x, weighted = TRUE
  ),
  inflated_dispersion = from_tmb(
    visits ~ x + arm + offset(log(years)) + (1 | id), nbinom2(),
    "family='negative_binomial', zero='x', dispersion='arm'",
    "visits ~ x + arm + offset(np.log(years)) + (1 | id)", zi = ~x, disp = ~arm, sign = -1
  ),
  inflated_binomial = from_tmb(
    cbind(successes, 8 - successes) ~ x + (1 | id), binomial(), "family='binomial', zero='x'", zi = ~x
  ),
  hurdle_counts = from_tmb(
    visits ~ x + t + (1 + x | id), truncated_nbinom2(), "family='negative_binomial', hurdle='x + t'",
    zi = ~ x + t, part = "hurdle"
  ),
  hurdle_gamma = from_tmb(
    spent ~ x + t + (1 | id), ziGamma("log"), "family='gamma', hurdle='x', dispersion='arm'",
    zi = ~x, disp = ~arm, part = "hurdle", sign = -1
  ),
  gaussian_dispersion = from_tmb(
    normal ~ x + t + (1 | id) + (1 | rater), gaussian(), "dispersion='arm + t'", disp = ~ arm + t, sign = 2
  ),
  gaussian_log = from_tmb(growth ~ x + t + (1 | id), gaussian("log"), "link='log'"),
  poisson_sqrt = from_tmb(rate ~ arm + t + (1 | id), poisson("sqrt"), "family='poisson', link='sqrt'"),
  gaussian_reml = list(
    peer = "lme", formula = "normal ~ x + arm + t + (1 | id)", options = "dispersion='t'",
    params = as.list(setNames(nlme::fixef(varying), plain(names(nlme::fixef(varying))))),
    bse = as.list(setNames(sqrt(diag(vcov(varying))), plain(names(nlme::fixef(varying))))),
    components = list("var(id: Intercept)" = nlme::getVarCov(varying)[1, 1]),
    llf = as.numeric(logLik(varying))
  ),
  ordinal_logit = cumulative("logit"),
  ordinal_probit = cumulative("probit"),
  ordinal_cloglog = cumulative("cloglog"),
  ordinal_quadrature = from_ordinal(
    clmm(ordered(grade) ~ x + arm + (1 | id), data = d, nAGQ = 15, control = tight),
    "grade ~ x + arm + (1 | id)", ""
  ),
  ordinal_crossed = from_ordinal(
    clmm(ordered(grade) ~ x + arm + (1 + x | id) + (1 | rater), data = d, link = "probit", control = tight),
    "grade ~ x + arm + (1 + x | id) + (1 | rater)", ", link='probit'"
  ),
  risk_ratio = from_glm(risk ~ arm + t, binomial("log"), "family='binomial', link='log'"),
  risk_difference = from_glm(risk ~ arm + t, binomial("identity"), "family='binomial', link='identity'"),
  rate_difference = from_glm(rate ~ arm + t, poisson("identity"), "family='poisson', link='identity'"),
  gamma_inverse = from_glm(wait ~ arm + t, Gamma("inverse"), "family='gamma', link='inverse'"),
  gamma_identity = from_glm(wait ~ arm + t, Gamma("identity"), "family='gamma', link='identity'"),
  ordinal_curve = from_gam(
    I(grade + 1) ~ x + s(t, bs = "cr", k = 15), ocat(R = 5), "grade ~ x + s(t)", "family='ordinal'"
  ),
  beta_curve = from_gam(fraction ~ x + s(t, bs = "cr", k = 15), betar(), "fraction ~ x + s(t)", "family='beta'"),
  tweedie_curve = from_gam(cost ~ x + s(t, bs = "cr", k = 15), tw(), "cost ~ x + s(t)", "family='tweedie'"),
  student_curve = from_gam(wild ~ x + s(t, bs = "cr", k = 15), scat(), "wild ~ x + s(t)", "family='student_t'"),
  dispersion_curve = from_gam(
    list(normal ~ x + s(t, bs = "cr", k = 15), ~ s(t, bs = "cr", k = 15)), gaulss(b = 0),
    "normal ~ x + s(t)", "dispersion='s(t)'", c("s(t)", "dispersion(s(t))"), c(1, 2)
  )
)
packages <- c("glmmTMB", "ordinal", "mgcv", "nlme")
versions <- lapply(setNames(nm = packages), function(name) as.character(packageVersion(name)))
jsonlite::write_json(
  list(versions = versions, rows = rows - 1, cases = cases), file.path(folder, "distributions.json"),
  auto_unbox = TRUE, digits = I(8), null = "null", na = "null"
)

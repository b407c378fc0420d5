# Responses that are not Gaussian, by geepack, gamm4, lme4, mgcv, MASS and survival. From the
# repository's root:
#
#     Rscript tests/reference/families.R
#
# It writes outcomes.csv and families.json. Fitted values have the random effects at zero.

suppressPackageStartupMessages({
  library(geepack); library(gamm4); library(survival); library(MASS)
})
folder <- "tests/reference"
set.seed(1)
n <- 120
d <- data.frame(id = rep(1:n, each = 6), visit = 1:6, t = sample(0:14, 6 * n, TRUE) / 5)
d$x <- rnorm(6 * n)
d$arm <- rep(0:1, each = 6)
d$rater <- sample(12, 6 * n, TRUE)
d$years <- runif(6 * n, 0.5, 2)
d$trials <- sample(3:12, 6 * n, TRUE)
eta <- 0.5 * d$x - 0.4 * d$arm + sin(2 * d$t)
level <- rnorm(n, sd = 0.8)[d$id]
serial <- as.vector(replicate(n, arima.sim(list(ar = 0.6), 6, sd = 0.4)))
d$event <- rbinom(6 * n, 1, plogis(eta + level))
d$share <- rbinom(6 * n, d$trials, plogis(eta + level + rnorm(12, sd = 0.5)[d$rater])) / d$trials
d$count <- rpois(6 * n, d$years * exp(eta + level + rnorm(n, sd = 0.4)[d$id] * d$x))
d$serial <- rpois(6 * n, d$years * exp(0.5 + eta + serial))
d$spread <- rnbinom(6 * n, size = 2, mu = exp(1 + eta + level / 2))
d$cost <- rgamma(6 * n, shape = 3, scale = exp(eta + level / 2) / 3)
write.csv(signif(d, 8), file.path(folder, "outcomes.csv"), row.names = FALSE)
d <- read.csv(file.path(folder, "outcomes.csv"))
d$share <- round(d$share * d$trials) / d$trials
rows <- seq(1, nrow(d), by = 24)
slopes <- c("x", "arm")
cubic <- "bspline(t, df=4)"
knots <- list(t = sort(unique(d$t)))
tight <- glmerControl("bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-9))

case <- function(peer, formula, options, params, covariance, fitted, ..., names = slopes) {
  list(
    peer = peer, formula = formula, options = options, params = as.list(params[names]),
    bse = as.list(sqrt(diag(as.matrix(covariance)))[names]),
    rows = rows - 1, fitted = unname(fitted[rows]), ...
  )
}

from_gee <- function(response, extra, options, family, corstr, components, formula) {
  fit <- geeglm(
    formula, family, d, id = id, corstr = corstr, control = geese.control(1e-10, 200)
  )
  named <- setNames(as.list(c(fit$geese$gamma, fit$geese$alpha)), components)
  case(
    "geeglm", paste0(response, " ~ x + arm + ", cubic, extra), paste0("cluster='id', ", options),
    coef(fit), vcov(fit), as.vector(fitted(fit)), components = named
  )
}

from_glmer <- function(fit, formula, options, names, whole = TRUE) {
  parts <- as.data.frame(VarCorr(fit))
  values <- ifelse(is.na(parts$var2), parts$vcov, parts$sdcor)
  case(
    "glmer", formula, paste0(options, ", select='ml'"), fixef(fit), vcov(fit),
    predict(fit, re.form = NA, type = "response"), components = setNames(as.list(values), names),
    conditional = unname(fitted(fit)[rows]), llf = if (whole) as.numeric(logLik(fit)) else NA
  )
}

from_gamm4 <- function(peer, formula, options, family) {
  fit <- gamm4(peer, ~ (1 | id), family, d, knots = knots, control = tight)
  covariance <- as.matrix(vcov(fit$mer))
  dimnames(covariance) <- rep(list(sub("^X", "", rownames(covariance))), 2)
  case(
    "gamm4", formula, paste0(options, ", select='ml', quadrature=1"), coef(fit$gam), covariance,
    as.vector(predict(fit$gam, d, type = "response")), llf = as.numeric(logLik(fit$mer)),
    components = list("var(id: Intercept)" = VarCorr(fit$mer)$id[1])
  )
}

from_gam <- function(peer, formula, options, family, ...) {
  fit <- gam(
    peer, family, d, method = "REML", knots = knots, control = list(newton = list(conv.tol = 1e-10))
  )
  named <- switch(
    substr(fit$family$family, 1, 5), Gamma = list(scale = fit$reml.scale),
    Negat = list(alpha = 1 / fit$family$getTheta(TRUE)), setNames(list(), character())
  )
  # mgcv scales a gamma's covariance by a Pearson estimate, and not by the one that REML found.
  covariance <- vcov(fit) * (if (is.null(named$scale)) 1 else named$scale / fit$sig2)
  case("gam", formula, options, coef(fit), covariance, fitted(fit), components = named, edf = sum(fit$edf))
}

matched <- clogit(event ~ x + poly(t, 3) + strata(id), d, method = "exact")
plain <- glm.nb(spread ~ x + arm + poly(t, 3), d, control = glm.control(1e-12, 100))
cases <- list(
  poisson_ar1 = from_gee(
    "serial", " + offset(np.log(years))", "family='poisson', covariance=ms.AR1('visit')", poisson,
    "ar1", c("scale", "rho"), serial ~ x + arm + poly(t, 3) + offset(log(years))
  ),
  probit_exchangeable = from_gee(
    "event", "", "family='binomial', link='probit', covariance=ms.Exchangeable()",
    binomial("probit"), "exchangeable", c("scale", "rho"), event ~ x + arm + poly(t, 3)
  ),
  gamma_exchangeable = from_gee(
    "cost", "", "family='gamma', covariance=ms.Exchangeable()", Gamma("log"), "exchangeable",
    c("scale", "rho"), cost ~ x + arm + poly(t, 3)
  ),
  logistic_gamm4 = from_gamm4(
    event ~ x + arm + s(t, bs = "cr", k = 15), "event ~ x + arm + s(t) + (1 | id)",
    "family='binomial'", binomial
  ),
  poisson_gamm4 = from_gamm4(
    spread ~ x + arm + s(t, bs = "cr", k = 15), "spread ~ x + arm + s(t) + (1 | id)",
    "family='poisson'", poisson
  ),
  logistic_quadrature = from_glmer(
    glmer(event ~ x + arm + poly(t, 3) + (1 | id), d, binomial, tight, nAGQ = 15),
    paste("event ~ x + arm + (1 | id) +", cubic), "family='binomial'", "var(id: Intercept)"
  ),
  poisson_slope = from_glmer(
    glmer(count ~ x + arm + poly(t, 3) + offset(log(years)) + (1 + x | id), d, poisson, tight),
    paste("count ~ x + arm + offset(np.log(years)) + (1 + x | id) +", cubic), "family='poisson'",
    c("var(id: Intercept)", "var(id: x)", "cor(id: Intercept, x)")
  ),
  crossed_shares = from_glmer(
    glmer(share ~ x + arm + poly(t, 3) + (1 | id) + (1 | rater), d, binomial, tight, weights = trials),
    paste("share ~ x + arm + (1 | id) + (1 | rater) +", cubic),
    "family='binomial', weights='trials'", c("var(id: Intercept)", "var(rater: Intercept)")
  ),
  cloglog_gam = from_gam(
    event ~ x + arm + s(t, bs = "cr", k = 15), "event ~ x + arm + s(t)",
    "family='binomial', link='cloglog'", binomial("cloglog")
  ),
  gamma_gam = from_gam(
    cost ~ x + arm + s(t, bs = "cr", k = 15), "cost ~ x + arm + s(t)", "family='gamma'", Gamma("log")
  ),
  negative_binomial_gam = from_gam(
    spread ~ x + arm + s(t, bs = "cr", k = 15), "spread ~ x + arm + s(t)",
    "family='negative_binomial'", nb()
  ),
  negative_binomial = case(
    "glm.nb", paste("spread ~ x + arm +", cubic), "family='negative_binomial', select='ml'",
    coef(plain), vcov(plain), fitted(plain), components = list(alpha = 1 / plain$theta),
    llf = as.numeric(logLik(plain))
  ),
  several_cases = case(
    "clogit", paste("event ~ x +", cubic), "family='conditional_logistic', cluster='id'",
    coef(matched), vcov(matched), NULL, llf = matched$loglik[2], names = "x"
  )
)
packages <- c("geepack", "gamm4", "lme4", "mgcv", "MASS", "survival")
versions <- lapply(setNames(nm = packages), function(name) as.character(packageVersion(name)))
jsonlite::write_json(
  list(versions = versions, cases = cases), file.path(folder, "families.json"),
  auto_unbox = TRUE, digits = I(9), null = "null", na = "null"
)

# Formulas as R's users type them, with R's own results. From the repository's root:
#
#     Rscript tests/reference/formulas.R
#
# It writes formulas.csv and formulas.json. Where ours is spelt otherwise, it comes first.

suppressPackageStartupMessages({ library(splines); library(lme4) })
set.seed(1)
d <- data.frame(id = rep(1:20, each = 6), t = rep(0:5, 20), x = rnorm(120), z = runif(120, 1, 5))
d$arm <- c("a", "b", "c")[d$id %% 3 + 1]
d$site <- 10 * (d$id %% 4 + 1)
d$cough <- runif(120) < 0.4
d$fever <- runif(120) < 0.4
d$smoker <- d$id %% 2
d$packs <- ifelse(d$smoker == 1, runif(120, 1, 3), NA)
d$u <- replace(rnorm(120), sample(120, 15), NA)
d$n <- replace(sample(3:9, 120, TRUE), c(4, 50), 0)
d$k <- rbinom(120, d$n, plogis(d$x / 2 + rnorm(20)[d$id]))
d$y <- sin(d$t) + d$x + d$cough + d$fever + rnorm(20)[d$id] + rnorm(120)
d$gappy <- replace(d$y, sample(120, 20), NA)
d[] <- lapply(d, function(column) if (is.double(column)) signif(column, 5) else column)
write.csv(d, "tests/reference/formulas.csv", row.names = FALSE)

before <- function(x, id, first = NA) ave(x, id, FUN = function(v) c(first, head(v, -1)))
linear <- list(
  "y ~ ns(z, 4)", "y ~ ns(z, df = 1)", "y ~ ns(z, knots = c(2, 3.5))", "y ~ ns(z, knots = 3)",
  "y ~ 0 + ns(z, df = 4, intercept = TRUE)", "y ~ ns(z, 3, Boundary.knots = c(2, 4))",
  "y ~ bs(z, df = 5)", "y ~ poly(x, 2, raw = T) + sqrt(z)", "y ~ poly(x, 3) + scale(z)",
  "y ~ I(x^2) + I((x + z)^2) + I(-x^3) + I(2^t)",
  "y ~ factor(site) + as.factor(t > 2)", "y ~ relevel(factor(arm), ref = 'c')",
  c("y ~ factor(t // 2)", "y ~ factor(t %/% 2)"),
  "y ~ relevel(factor(site), ref = '30')", "y ~ relevel(factor(arm), 2)",
  "y ~ factor(arm, levels = c('c', 'q', 'a', 'b'))",
  "y ~ factor(site, levels = c(40, 30, 20, 10), labels = c('w', 'x', 'x', 'z'))",
  "y ~ pmin(x, 0) + pmax(x, z - 3, 0.5) + abs(z - 2) + log(z, 2) + floor(z)",
  "y ~ sin(2 * pi * t / 6) + qlogis(z / 6)", "y ~ ifelse(x > 0, z, 0) + ifelse(t > 2, 'late', 'early')",
  "y ~ I(cough + fever)", "y ~ I(cough - fever) + I((x > 0) + (z > 3))", "y ~ I(-cough) + exp(fever)",
  "y ~ I(cough & !fever) + I(cough | smoker)", "y ~ I(x > 0 & smoker) + I(x > 1 | z < 2 & cough)",
  "y ~ I(cough == TRUE) + I(!x > 0)",
  "y ~ I(u > 0)", "y ~ I(u > 0 & x > 0) + I(u > 1 | z > 3)", "y ~ ifelse(u > 0, 1, 0)",
  "y ~ smoker + ifelse(smoker == 1, packs, 0)", "y ~ ifelse(is.na(u), 0, u) + is.na(u)",
  "y ~ pmax(u, x)", "y ~ pmax(u, x, na.rm = TRUE)", "y ~ ifelse(x > 1, NA, x)",
  c("y ~ u.fillna(0)", "y ~ ifelse(is.na(u), 0, u)"),
  c("gappy ~ u.fillna(u.mean())", "gappy ~ ifelse(is.na(u), mean(u, na.rm = TRUE), u)"),
  c("gappy ~ np.where(smoker == 1, packs, 0)", "gappy ~ ifelse(smoker == 1, packs, 0)"),
  c("y ~ I(u > np.median(u))", "y ~ I(u > median(u, na.rm = TRUE))"),
  c("gappy ~ x.groupby(id).shift(fill_value=0)", "gappy ~ before(x, id, 0)"),
  c("gappy ~ u.groupby(id).shift()", "gappy ~ before(u, id)"),
  c("gappy ~ gappy.groupby(id).shift()", "gappy ~ before(gappy, id)"),
  c("gappy ~ cough.groupby(id).cumsum()", "gappy ~ ave(1 * cough, id, FUN = cumsum)"),
  c("gappy ~ x.groupby(t).rolling(2).sum()", "gappy ~ I(x + before(x, t))"),
  c("gappy ~ I(x - x.groupby(id).transform('mean'))", "gappy ~ I(x - ave(x, id))"),
  c("y ~ exp10(x / 3)", "y ~ I(10^(x / 3))")
)

outside <- transform(d[1:3, ], z = c(0.2, 3, 7))
cases <- lapply(linear, function(pair) {
  fit <- lm(as.formula(tail(pair, 1)), d)
  case <- list(formula = pair[1], params = I(unname(coef(fit))), nobs = nobs(fit))
  if (grepl("ns(", pair[1], fixed = TRUE)) case$outside <- unname(predict(fit, outside))
  case
})
counts <- glm(cbind(k, n - k) ~ x, binomial, d)
mixed <- glmer(cbind(k, n - k) ~ x + (1 | id), d, binomial, nAGQ = 15)
result <- list(
  linear = cases, counts = unname(coef(counts)), counts_se = unname(sqrt(diag(vcov(counts)))),
  mixed_counts = unname(fixef(mixed))
)
jsonlite::write_json(result, "tests/reference/formulas.json", auto_unbox = TRUE, digits = 12)

# Freezes tests, degrees of freedom and adjusted means in tables.json.
#
#     Rscript tests/reference/tables.R
#
# It needs lmerTest, pbkrtest, emmeans, car, mmrm, nlme, geepack and jsonlite.

suppressMessages({ library(lmerTest); library(emmeans); library(mmrm); library(geepack) })
folder <- "tests/reference"
source(file.path(folder, "factorial.R"))
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")

by_term <- function(table, columns) {
  lapply(setNames(nm = rownames(table)), function(term) unname(unlist(table[term, columns])))
}
f_tests <- function(table) by_term(table, c("F value", "NumDF", "DenDF", "Pr(>F)"))
coefficients_of <- function(table) by_term(named(table), c("Estimate", "Std. Error", "df", "Pr(>|t|)"))

mixed <- function(formula, reml = TRUE, weighted = FALSE) {
  rows$prior <- if (weighted) rows$w else 1
  fit <- lmer(as.formula(formula), rows, REML = reml, weights = prior, control = tight)
  case <- list(
    formula = formula, reml = reml, weighted = weighted,
    table = coefficients_of(coef(summary(fit))), anova = f_tests(anova(fit)),
    type_2 = by_term(car::Anova(fit), "Chisq")
  )
  if (reml && !weighted) {
    case$kenward_roger <- list(
      table = coefficients_of(coef(summary(fit, ddf = "Kenward-Roger"))),
      anova = f_tests(anova(fit, ddf = "Kenward-Roger"))
    )
  }
  case
}

columns <- function(grid, ...) {
  table <- as.data.frame(summary(grid, infer = TRUE, ...))
  last <- ncol(table)
  first <- match("SE", names(table)) - 1
  list(
    estimate = table[[first]], se = table$SE, df = ifelse(is.finite(table$df), table$df, -1),
    lower = table[[first + 3]], upper = table[[first + 4]], pvalue = table[[last]]
  )
}

fit <- lmer(y ~ arm * sex + arm * t + x + (1 + t | id), rows, control = tight)
emm_options(lmer.df = "satterthwaite")
cells <- emmeans(fit, ~ arm | t, at = list(t = c(1, 4)))
set.seed(1)
means <- list(
  cells = columns(cells), tukey = columns(pairs(cells)),
  dunnett = columns(contrast(cells, "trt.vs.ctrl"), adjust = "mvt"),
  holm = columns(pairs(cells), by = NULL, adjust = "holm"),
  twice = columns(contrast(cells, interaction = c("pairwise", "pairwise"), by = NULL)),
  slopes = columns(emtrends(fit, ~arm, var = "t")),
  kenward_roger = columns(pairs(emmeans(fit, ~arm, lmer.df = "kenward-roger")))
)
logistic <- glm(event ~ arm * x + sex, binomial, rows, control = list(epsilon = 1e-12))
arms <- emmeans(logistic, ~arm)
observed <- emmeans(logistic, ~arm, counterfactuals = "arm")
means <- c(means, list(
  risks = columns(arms, type = "response"),
  odds_ratios = columns(pairs(arms), type = "response"),
  risk_differences = columns(pairs(regrid(arms))),
  risk_ratios = columns(pairs(regrid(arms, "log")), type = "response"),
  standardised = columns(observed)[c("estimate", "se")]
))

repeated <- function(structure) {
  rows$visit <- factor(rows$t)
  rows$id <- factor(rows$id)
  formula <- as.formula(sprintf("y ~ arm * t + x + %s(visit | id)", structure))
  coefficients_of(coef(summary(mmrm(formula, rows, optimizer = "nlminb"))))
}

limits <- nlme::intervals(nlme::lme(y ~ arm + t, rows, ~ 1 + t | id))
limits <- unname(rbind(as.matrix(limits$reStruct$id), limits$sigma))
limits[-3, ] <- limits[-3, ]^2

qic <- function(formula, family) {
  fit <- do.call(geeglm, list(formula, family, rows, id = rows$id, corstr = "independence"))
  QIC(fit)[["QIC"]]
}

write_frozen("tables.json", c("lmerTest", "pbkrtest", "emmeans", "car", "mmrm", "nlme", "geepack"), list(
  mixed = list(
    intercept = mixed("y ~ arm * sex + x + (1 | id)"),
    slope = mixed("y ~ arm * t + sex * x + (1 + t | id)"),
    nested = mixed("y ~ arm * sex * x + (1 | site/id)"),
    crossed = mixed("y ~ arm * sex + t + (1 | id) + (1 | rater)"),
    at_zero = mixed("y_flat ~ arm + x + (1 | id)"),
    by_ml = mixed("y ~ arm * sex + t + (1 + t | id)", reml = FALSE),
    weighted = mixed("y ~ arm * x + (1 | id)", weighted = TRUE)
  ),
  means = means,
  repeated = list(unstructured = repeated("us"), serial = repeated("ar1")),
  intervals = limits,
  qic = list(binomial = qic(event ~ arm + x, binomial), poisson = qic(count ~ arm + x, poisson), gaussian = qic(y ~ arm + x, gaussian))
))

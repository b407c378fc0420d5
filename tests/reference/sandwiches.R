# Freezes clubSandwich's standard errors, degrees of freedom and HTZ tests in sandwiches.json.
#
#     Rscript tests/reference/sandwiches.R
#
# It needs clubSandwich, lme4, nlme and jsonlite.

suppressMessages({ library(clubSandwich); library(lme4); library(nlme) })
folder <- "tests/reference"
source(file.path(folder, "factorial.R"))

sandwiches <- function(fit, cluster, types = c("CR0", "CR2", "CR3"), ...) {
  sapply(types, simplify = FALSE, function(type) {
    covariance <- vcovCR(fit, cluster, type, ...)
    table <- coef_test(fit, covariance, "Satterthwaite")
    joint <- Wald_test(fit, constrain_zero(2:3), covariance, "HTZ")
    list(se = table$SE, df = table$df, pvalue = table$p_Satt, arm = c(joint$Fstat, joint$df_denom, joint$p_val))
  })
}

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
precise <- glsControl(msTol = 1e-14, tolerance = 1e-12)
write_frozen("sandwiches.json", "clubSandwich", list(
  independent = sandwiches(lm(y ~ arm + x, rows), rows$id),
  weighted = sandwiches(lm(y ~ arm + x, rows, weights = w), rows$id, inverse_var = TRUE),
  slope = sandwiches(lmer(y ~ arm + t + (1 + t | id), rows, control = tight), rows$id),
  nested = sandwiches(lmer(y ~ arm + x + (1 | site/id), rows, control = tight), rows$site),
  serial = sandwiches(gls(y ~ arm + t, rows, corAR1(form = ~ t | id), control = precise), rows$id),
  logistic = sandwiches(glm(event ~ arm + x, binomial, rows, control = list(epsilon = 1e-14)), rows$id)
))

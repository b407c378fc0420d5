# Turns an lme4, nlme or mgcv fit into one entry of frozen.json. Sourced by freeze.R.
#
# R's parameters are converted to mixedsmooth's, and the covariance V is rebuilt from the
# converted values. Dense generalised least squares with that V must return the peer's own
# coefficients, standard errors and likelihood, so a wrong conversion stops the script.

# Shared pieces ---------------------------------------------------------------------------------

read_rows <- function(path) read.csv(path, stringsAsFactors = TRUE)
same <- function(group) outer(group, group, "==")
distance <- function(time) abs(outer(time, time, "-"))
log_det <- function(matrix) 2 * sum(log(diag(chol(matrix))))
spread <- function(n, count) unique(round(seq(1, n, length.out = count)))
version_of <- function(package) packageDescription(package)$Version

agree <- function(peer, dense, tolerance = 1e-6) {
  gap <- max(abs(peer - dense)) / max(abs(peer))
  if (!(gap < tolerance)) stop(deparse(substitute(peer)), " is off by ", signif(gap, 2))
}

formulaic_names <- function(names) {
  sub("^arm(.)$", "arm[T.\\1]", sub("(Intercept)", "Intercept", names, fixed = TRUE))
}

by_coefficient <- function(values, names) {
  parametric <- !grepl("^s\\(|^basis", names)
  as.list(setNames(as.vector(values), formulaic_names(names))[parametric])
}

by_row <- function(values) {
  rows <- spread(length(values), 8)
  list(rows = rows - 1, values = as.vector(values)[rows])
}

# Up to six rows of the largest cluster.
cluster_block <- function(V, cluster) {
  rows <- head(which(cluster == names(which.max(table(cluster)))), 6)
  list(rows = rows - 1, values = unname(V[rows, rows]))
}

some_levels <- function(effects) {
  kept <- effects[spread(nrow(effects), 4), , drop = FALSE]
  levels <- type.convert(rownames(kept), as.is = TRUE)
  c(list(levels = levels), setNames(as.list(kept), formulaic_names(names(kept))))
}

curve_entry <- function(term, at, basis, coefficients, covariance) {
  list(
    term = term, at = at, estimate = as.vector(basis %*% coefficients),
    se = as.vector(sqrt(rowSums((basis %*% covariance) * basis)))
  )
}

# Dense formulas --------------------------------------------------------------------------------

dense_gls <- function(X, y, V, reml = TRUE, penalty = 0) {
  root <- chol(V)
  solve_V <- function(b) backsolve(root, backsolve(root, b, transpose = TRUE))
  weighted <- solve_V(X)
  information <- crossprod(X, weighted) + penalty
  covariance <- solve(information)
  map <- covariance %*% t(weighted)
  params <- drop(map %*% y)
  resid <- drop(y - X %*% params)
  deviance <- 2 * sum(log(diag(root))) + sum(resid * solve_V(resid)) + length(y) * log(2 * pi)
  if (reml) deviance <- deviance + log_det(information) - ncol(X) * log(2 * pi)
  list(
    params = params, bse = sqrt(diag(covariance)), llf = -deviance / 2,
    leverage = rowSums(X * t(map)), map = map, resid = resid
  )
}

# The entries that every model without a penalty has.
linear_entries <- function(fit, params, covariance, X, y, V, reml, offset = 0) {
  dense <- dense_gls(X, y - offset, V, reml)
  bse <- sqrt(diag(covariance))
  llf <- as.numeric(logLik(fit))
  agree(params, dense$params)
  agree(bse, dense$bse)
  agree(llf, dense$llf, 1e-9)
  list(
    params = by_coefficient(params, colnames(X)), bse = by_coefficient(bse, colnames(X)),
    llf = llf, edf = ncol(X), fittedvalues = by_row(X %*% params + offset),
    leverage = by_row(dense$leverage)
  )
}

# `fitted_cluster` is `cluster` in the order of the rows that the peer was given.
sandwich_entries <- function(fit, X, y, V, cluster, fitted_cluster = cluster) {
  members <- split(seq_along(y), cluster)
  shrink <- (length(members) - 1) / length(members)
  variance <- function(type) diag(as.matrix(vcovCR(fit, cluster = fitted_cluster, type = type)))
  robust <- sqrt(variance("CR0"))
  jackknife <- sqrt(variance("CR3") * shrink)

  dense <- dense_gls(X, y, V)
  scores <- rowsum(t(dense$map) * dense$resid, cluster)
  changes <- sapply(members, function(rows) {
    map <- dense$map[, rows, drop = FALSE]
    map %*% solve(diag(length(rows)) - X[rows, , drop = FALSE] %*% map, dense$resid[rows])
  })
  agree(robust, sqrt(colSums(scores^2)))
  agree(jackknife, sqrt(rowSums(changes^2) * shrink))
  list(
    bse_robust = by_coefficient(robust, colnames(X)),
    bse_jackknife = by_coefficient(jackknife, colnames(X))
  )
}

# lme4 ------------------------------------------------------------------------------------------

# lme4 calls the inner level of a/b "b:a". This puts the outer one first, in names and in levels.
outer_first <- function(names) sub("^(.*):(.*)$", "\\2:\\1", names)

lmer_components <- function(fit) {
  table <- as.data.frame(VarCorr(fit))
  group <- outer_first(sub("\\.[0-9]+$", "", table$grp))
  first <- formulaic_names(table$var1)
  is_variance <- is.na(table$var2)
  labels <- ifelse(
    is_variance,
    sprintf("var(%s: %s)", group, first), sprintf("cor(%s: %s, %s)", group, first, table$var2)
  )
  labels[group == "Residual"] <- "scale"
  as.list(setNames(ifelse(is_variance, table$vcov, table$sdcor), labels))
}

# `cluster` is NULL for crossed effects, which have no sandwich.
lmer_case <- function(path, formula, cluster = NULL, reml = TRUE, weights = NULL,
                      r_formula = formula, prepare = identity, extra = function(fit) NULL) {
  data <- prepare(read_rows(path))
  control <- lmerControl(
    optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5),
    check.conv.singular = "ignore"
  )
  run <- function(reml) {
    arguments <- list(as.formula(r_formula), data, REML = reml, control = control)
    if (!is.null(weights)) arguments$weights <- data[[weights]]
    do.call(lmer, arguments)
  }
  fit <- run(reml)
  X <- getME(fit, "X")
  y <- getME(fit, "y")
  random <- as.matrix(Matrix::crossprod(getME(fit, "A")))
  V <- sigma(fit)^2 * (random + diag(1 / stats::weights(fit)))
  effects <- lapply(ranef(fit), function(frame) {
    rownames(frame) <- outer_first(rownames(frame))
    some_levels(frame)
  })
  groups <- if (is.null(cluster)) data$a else data[[cluster]]
  options <- c(if (!is.null(weights)) sprintf("weights='%s'", weights), if (!reml) "select='ml'")
  c(
    list(
      data = path, formula = formula, options = paste(options, collapse = ", "),
      peer = paste("lme4::lmer", version_of("lme4"))
    ),
    linear_entries(fit, fixef(fit), as.matrix(vcov(fit)), X, y, V, reml, getME(fit, "offset")),
    list(
      aic = AIC(run(FALSE)), variance_components = lmer_components(fit),
      fittedvalues_conditional = by_row(fitted(fit)),
      leverage_conditional = by_row(hatvalues(fit)), edf_conditional = sum(hatvalues(fit)),
      covariance_matrix = cluster_block(V, groups),
      random_effects = setNames(effects, outer_first(names(effects)))
    ),
    # clubSandwich refuses prior weights.
    if (!is.null(cluster) && is.null(weights)) sandwich_entries(fit, X, y, V, groups),
    extra(fit)
  )
}

# nlme ------------------------------------------------------------------------------------------

natural <- function(structure, ...) coef(structure, unconstrained = FALSE, ...)

nlme_components <- function(fit) {
  components <- list(scale = fit$sigma^2)
  if (inherits(fit, "lme")) {
    relative <- as.matrix(fit$modelStruct$reStruct[[1]])
    components[["var(id: Intercept)"]] <- fit$sigma^2 * relative[1, 1]
  }

  correlation <- fit$modelStruct$corStruct
  if (inherits(correlation, "corExp")) {
    # corExp has a range in place of rho, and its nugget is a share of the total variance.
    values <- natural(correlation)
    components$rho <- exp(-1 / values[["range"]])
    components$nugget <- fit$sigma^2 * values[["nugget"]]
    components$scale <- fit$sigma^2 - components$nugget
  } else if (length(coef(correlation)) == 1) {
    components$rho <- natural(correlation)[[1]]
  }

  # Variance functions multiply the standard deviation, and varIdent's reference level is
  # whichever it meets first.
  variance <- fit$modelStruct$varStruct
  for (part in if (inherits(variance, "varComb")) variance else list(variance)) {
    if (inherits(part, "varExp")) components[["log_variance(t)"]] <- 2 * natural(part)[[1]]
    if (inherits(part, "varIdent")) {
      ratio <- natural(part, allCoef = TRUE)^2
      components$scale <- components$scale * ratio[["a"]]
      components[["log_variance(arm[T.b])"]] <- log(ratio[["b"]] / ratio[["a"]])
      components[["log_variance(arm[T.c])"]] <- log(ratio[["c"]] / ratio[["a"]])
    }
  }
  components
}

# `correlation` maps the data and rho to the correlation matrix of all the rows.
covariance_from <- function(components, data, correlation) {
  value <- function(label) if (is.null(components[[label]])) 0 else components[[label]]
  log_variance <- log(value("scale")) + value("log_variance(t)") * data$t +
    value("log_variance(arm[T.b])") * (data$arm == "b") +
    value("log_variance(arm[T.c])") * (data$arm == "c")
  tcrossprod(exp(log_variance / 2)) * correlation(data, value("rho")) +
    diag(value("nugget"), nrow(data)) + value("var(id: Intercept)") * same(data$id)
}

# `structure` holds the arguments of gls or lme that describe the covariance. A model whose
# parameters have no labels gives `covariance`, from the fit and data to V, for `correlation`.
nlme_case <- function(path, response, options, structure, correlation = NULL, covariance = NULL,
                      reml = TRUE, sigma = NULL, sandwich = TRUE) {
  data <- read_rows(path)
  if (is.null(data$id)) data$id <- 1
  mixed <- !is.null(structure$random)
  fixed <- paste(response, "~ x + t + arm")
  # clubSandwich assumes that the rows of a cluster are adjacent.
  sorting <- do.call(order, data[intersect(c("id", "cycle", "t"), names(data))])
  sorted <- data[sorting, ]
  control <- list(
    maxIter = 500, msMaxIter = 500, tolerance = 1e-10, msTol = 1e-14,
    opt = "optim", apVar = FALSE, sigma = sigma
  )
  run <- function(reml) {
    # clubSandwich finds the data again by name.
    arguments <- list(as.formula(fixed), data = quote(sorted), method = if (reml) "REML" else "ML")
    arguments$control <- do.call(if (mixed) lmeControl else glsControl, control)
    do.call(if (mixed) "lme" else "gls", c(arguments, structure))
  }
  fit <- run(reml)
  X <- model.matrix(as.formula(fixed), data)
  y <- data[[response]]
  components <- if (is.null(covariance)) nlme_components(fit)
  V <- if (is.null(covariance)) {
    covariance_from(components, data, correlation)
  } else {
    covariance(fit, data)
  }
  params <- if (mixed) fixef(fit) else coef(fit)
  # Under ML, gls inflates the coefficients' covariance by N / (N - p). lme's vcov does not.
  deflate <- if (reml || mixed) 1 else 1 - ncol(X) / nrow(X)
  clustered <- length(unique(data$id)) > 1
  options <- c(
    if (clustered && !mixed) "cluster='id'", options, if (!reml) "select='ml'",
    if (clustered && !mixed) "se='model'"
  )
  c(
    list(
      data = path, formula = paste0(fixed, if (mixed) " + (1 | id)"),
      options = paste(options, collapse = ", "),
      peer = paste(if (mixed) "nlme::lme" else "nlme::gls", version_of("nlme"))
    ),
    linear_entries(fit, params, vcov(fit) * deflate, X, y, V, reml),
    list(aic = AIC(run(FALSE)), covariance_matrix = cluster_block(V, data$id)),
    if (!is.null(components)) list(variance_components = components),
    if (mixed) {
      list(
        fittedvalues_conditional = by_row(fitted(fit)[order(sorting)]),
        random_effects = list(id = some_levels(as.data.frame(ranef(fit))))
      )
    },
    # clubSandwich would carry gls's ML inflation into the sandwich.
    if (sandwich && clustered && deflate == 1) sandwich_entries(fit, X, y, V, data$id, sorted$id)
  )
}

# mgcv ------------------------------------------------------------------------------------------

# The sum of n * lambda * Omega over the smooths, in mgcv's basis.
total_penalty <- function(fit) {
  penalty <- matrix(0, length(coef(fit)), length(coef(fit)))
  for (k in seq_along(fit$smooth)) {
    columns <- fit$smooth[[k]]$first.para:fit$smooth[[k]]$last.para
    penalty[columns, columns] <- fit$sp[[k]] * fit$smooth[[k]]$S[[1]] / fit$sig2
  }
  penalty
}

# A restricted likelihood depends on the basis of the fixed columns. This moves the peer's value
# from its own columns to `powers`, and checks it against the equivalent mixed model.
restricted_likelihood <- function(peer_llf, peer_fixed, powers, basis, penalty, y, V) {
  parts <- eigen(penalty, symmetric = TRUE)
  penalised <- seq_len(ncol(basis) - ncol(powers))
  if (is.null(peer_fixed)) peer_fixed <- basis %*% parts$vectors[, -penalised]
  llf <- peer_llf + (log_det(crossprod(peer_fixed)) - log_det(crossprod(powers))) / 2
  Z <- basis %*% parts$vectors[, penalised] %*% diag(1 / sqrt(parts$values[penalised]))
  agree(llf, dense_gls(powers, y, V + tcrossprod(Z))$llf, 1e-7)
  llf
}

# `terms` are mixedsmooth's labels for the smooths, and `powers` the columns left unpenalised.
mgcv_case <- function(path, formula, r_formula, knots, terms, powers = NULL, select = "reml") {
  data <- read_rows(path)
  mixed <- grepl("(1 | id)", formula, fixed = TRUE)
  if (mixed) {
    data$id <- factor(data$id)
    control <- lmeControl(niterEM = 0, opt = "optim", msTol = 1e-14, msMaxIter = 500, apVar = FALSE)
    both <- gamm(
      r_formula,
      random = list(id = ~1), data = data, knots = knots, method = "REML", control = control
    )
    fit <- both$gam
    variance <- fit$sig2 * as.matrix(both$lme$modelStruct$reStruct$id)[1, 1]
    components <- list(scale = fit$sig2, "var(id: Intercept)" = variance)
    V <- diag(fit$sig2, nrow(data)) + variance * same(data$id)
  } else {
    control <- gam.control(epsilon = 1e-12, mgcv.tol = 1e-13, newton = list(conv.tol = 1e-11))
    method <- c(reml = "REML", gcv = "GCV.Cp")[[select]]
    fit <- gam(r_formula, data = data, knots = knots, method = method, control = control)
    components <- list(scale = fit$sig2)
    V <- diag(fit$sig2, nrow(data))
  }
  y <- fit$y
  basis <- predict(fit, data, type = "lpmatrix")
  penalty <- total_penalty(fit)
  dense <- dense_gls(basis, y, V, penalty = penalty)
  agree(coef(fit), dense$params)
  agree(sqrt(diag(fit$Vp)), dense$bse)
  agree(sum(fit$edf), sum(dense$leverage))

  # mgcv divides each penalty by S.scale, and its criterion is in units of the error variance.
  n_clusters <- if (mixed) nlevels(data$id) else nrow(data)
  lambda <- fit$sp / sapply(fit$smooth, `[[`, "S.scale") / (fit$sig2 * n_clusters)
  curves <- Map(function(smooth, term) {
    values <- sort(unique(data[[smooth$term]]))
    at <- values[spread(length(values), 8)]
    columns <- smooth$first.para:smooth$last.para
    design <- PredictMat(smooth, data.frame(t = at, u = at, z = 1))
    curve_entry(term, at, design, coef(fit)[columns], fit$Vp[columns, columns])
  }, fit$smooth, terms)

  entry <- list(
    data = path, formula = formula, options = if (mixed) "" else sprintf("select='%s'", select),
    peer = paste(if (mixed) "mgcv::gamm" else "mgcv::gam", version_of("mgcv")),
    params = by_coefficient(coef(fit), names(coef(fit))),
    bse = by_coefficient(sqrt(diag(fit$Vp)), names(coef(fit))),
    variance_components = components, smoothing = as.list(setNames(lambda, terms)),
    edf = sum(fit$edf), fittedvalues = by_row(basis %*% coef(fit)),
    leverage = by_row(dense$leverage), curve = curves[[1]]
  )
  if (length(curves) > 1) entry$second_curve <- curves[[2]]
  if (select == "reml") {
    peer_llf <- if (mixed) as.numeric(logLik(both$lme)) else -fit$gcv.ubre[[1]]
    entry$llf <- restricted_likelihood(
      peer_llf, if (mixed) both$lme$data$X, model.matrix(powers, data), basis, penalty, y, V
    )
  }
  if (mixed) {
    entry$fittedvalues_conditional <- by_row(fitted(both$lme))
    entry$covariance_matrix <- cluster_block(V, data$id)
  } else {
    entry$gcv <- nrow(data) * deviance(fit) / (nrow(data) - sum(fit$edf))^2
  }
  entry
}

# Fits by ordinal's clmm and by glmmTMB, both on the Laplace approximation. `python
# tests/r_families.py` runs this on a folder of CSV files, and stores what it prints.
suppressMessages({library(ordinal); library(glmmTMB); library(jsonlite)})
folder <- commandArgs(TRUE)[1]
models <- fromJSON(file.path(folder, "models.json"), simplifyVector = FALSE)
found <- lapply(models, function(model) {
  d <- read.csv(file.path(folder, model$file), stringsAsFactors = TRUE, na.strings = "")
  for (name in model$factors) d[[name]] <- factor(d[[name]])
  seconds <- system.time(fit <- eval(parse(text = model$call)))[["elapsed"]]
  if (inherits(fit, "clmm")) {
    table <- coef(summary(fit))
    own <- seq_along(fit$alpha)
    fixed <- table[-own, , drop = FALSE]
    own <- table[own, , drop = FALSE]
    covariances <- VarCorr(fit)
    dispersion <- 1
  } else {
    fixed <- coef(summary(fit))$cond
    own <- coef(summary(fit))$zi
    covariances <- VarCorr(fit)$cond
    dispersion <- if (family(fit)$family == "Gamma") sigma(fit)^-2 else sigma(fit)
  }
  list(call = unbox(model$call), fixef = fixed[, 1], se = fixed[, 2],
       own = as.numeric(own[, 1]), own_se = as.numeric(own[, 2]),
       sd = sort(as.numeric(unlist(lapply(covariances, function(v) sqrt(diag(v)))))),
       dispersion = unbox(dispersion), log_lik = unbox(as.numeric(logLik(fit))),
       seconds = unbox(seconds))
})
cat(toJSON(found, digits = 8))

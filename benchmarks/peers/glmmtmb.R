# Rscript glmmtmb.R counts.csv samples.csv design coefficient out.csv
# Counts are samples x genes, and the sample sheet has a column `size`.
suppressMessages(library(glmmTMB))
arguments <- commandArgs(trailingOnly = TRUE)
counts <- read.csv(arguments[1], row.names = 1, check.names = FALSE)
samples <- read.csv(arguments[2], row.names = 1)
formula <- as.formula(paste("y", arguments[3], "+ offset(log(size))"))

fit_gene <- function(y) {
  started <- proc.time()[["user.self"]]
  fit <- suppressWarnings(glmmTMB(formula, cbind(samples, y = y), family = nbinom2))
  row <- suppressWarnings(summary(fit))$coefficients$cond[arguments[4], ]
  c(
    log2_fc = row[[1]] / log(2), se = row[[2]] / log(2), sd = sqrt(VarCorr(fit)$cond$slide[1, 1]) / log(2),
    dispersion = 1 / sigma(fit), converged = fit$fit$convergence == 0 && fit$sdr$pdHess,
    seconds = proc.time()[["user.self"]] - started
  )
}
write.csv(t(sapply(counts, fit_gene)), arguments[5])

# R's 95% intervals for the tables of groups.py: Rscript groups.R PEER FORMULA TABLES.csv OUT.csv
arguments <- commandArgs(trailingOnly = TRUE)
model <- as.formula(arguments[2])

ends <- function(estimate, reach, wald_reach, singular) data.frame(
  parameter = sub("\\(Intercept\\)", "Intercept", names(estimate)),
  r_lower = estimate - reach, r_upper = estimate + reach,
  wald_lower = estimate - wald_reach, wald_upper = estimate + wald_reach, singular = as.numeric(singular)
)
wald <- function(fit) qnorm(0.975) * sqrt(diag(as.matrix(vcov(fit))))
counts <- function(family) function(table) {
  fit <- lme4::glmer(model, table, family)
  ends(lme4::fixef(fit), wald(fit), wald(fit), lme4::isSingular(fit))
}

peers <- list(
  gaussian = function(table) { # Kenward-Roger
    fit <- lme4::lmer(model, table)
    plain <- vcov(fit)
    adjusted <- pbkrtest::vcovAdj(fit)
    freedom <- apply(diag(nrow(plain)), 1, function(row) pbkrtest::Lb_ddf(row, plain, adjusted))
    ends(lme4::fixef(fit), qt(0.975, freedom) * sqrt(diag(as.matrix(adjusted))), wald(fit), lme4::isSingular(fit))
  },
  poisson = counts(poisson),
  binomial = counts(binomial),
  meta = function(table) { # Knapp-Hartung, and the Q-profile interval for the spread
    fit <- metafor::rma(y, sei = se, data = table, test = "knha", control = list(stepadj = 0.5, maxiter = 1000))
    spread <- confint(fit)$random["tau", ]
    rbind(
      ends(c(Intercept = fit$b[1]), fit$ci.ub - fit$b[1], qnorm(0.975) / sqrt(sum(1 / (table$se^2 + fit$tau2))), fit$tau2 < 1e-6),
      ends(c(sigma = mean(spread[2:3])), diff(spread[2:3]) / 2, NA, fit$tau2 < 1e-6)
    )
  },
  naive = function(table) { # least squares, which ignores the predictor's error
    fit <- lm(y ~ x, table)
    ends(coef(fit), confint(fit)[, 2] - coef(fit), wald(fit), FALSE)
  }
)

tables <- read.csv(arguments[3])
fits <- lapply(split(tables, tables$table), function(table) {
  cbind(table = table$table[1], suppressWarnings(suppressMessages(peers[[arguments[1]]](table))))
})
write.csv(do.call(rbind, fits), arguments[4], row.names = FALSE)

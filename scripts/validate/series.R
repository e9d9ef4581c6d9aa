# The peers of series.py: reads its tables from standard input, and writes each one's 95% intervals.
suppressMessages({library(nlme); library(mgcv); library(emmeans)})
rows <- function(name, estimate, lower, upper) data.frame(name, estimate, lower, upper)

band <- function(d, family) {
  p <- predict(gam(y ~ s(x), family, d, method = "REML"), se.fit = TRUE)
  rows("curve", p$fit, p$fit - 1.96 * p$se.fit, p$fit + 1.96 * p$se.fit)
}

peers <- list(
  ar = function(d) {
    m <- gls(y ~ t, d, corAR1(form = ~t))
    found <- rbind(intervals(m, which = "coef")$coef, tryCatch(intervals(m)$corStruct, error = function(e) NULL))
    rows(c("Intercept", "t", "ar1")[seq_len(nrow(found))], found[, 2], found[, 1], found[, 3])
  },
  visits = function(d) {
    d <- transform(d, v = factor(v), k = as.integer(factor(v)), treated = factor(treated))
    m <- do.call(gls, list(y ~ v * treated, d, corSymm(form = ~ k | id), varIdent(form = ~ 1 | v)))
    found <- confint(pairs(emmeans(m, ~ treated | v, mode = "satterthwaite", data = d), reverse = TRUE))
    rows(paste0("v[", found$v, "]:treated"), found$estimate, found$lower.CL, found$upper.CL)
  },
  lag = function(d) {
    d$before <- ave(d$y, d$id, FUN = function(y) c(NA, head(y, -1)))
    m <- lm(if (max(d$id) > 0) y ~ before + x + factor(id) else y ~ before + x, d)
    rows(c("lag(y)", "x"), coef(m)[2:3], confint(m)[2:3, 1], confint(m)[2:3, 2])
  },
  smooth = function(d) band(d, gaussian()),
  counts = function(d) band(d, poisson())
)

peer <- peers[[commandArgs(TRUE)[1]]]
tables <- read.csv(file("stdin"))
found <- lapply(split(tables, tables$table), function(d) {
  tryCatch(cbind(suppressMessages(peer(d)), table = d$table[1]), error = function(e) NULL)
})
write.csv(do.call(rbind, found), stdout(), row.names = FALSE)

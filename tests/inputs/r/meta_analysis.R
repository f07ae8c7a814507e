# Writes meta_analysis.json, the reference values of test_meta_analysis.py, with metafor 4.8. From the root:
#     Rscript tests/inputs/r/meta_analysis.R
library(metafor)

trials <- read.csv("models/data/bcg.csv")
own <- escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
stopifnot(abs(own$yi - trials$log_rr) < 1e-6, abs(sqrt(own$vi) - trials$se) < 1e-6)

# A lopsided funnel: each estimate is too large by two of its standard errors.
set.seed(1)
se <- round(runif(40, 0.05, 0.5), 3)
lopsided <- data.frame(se = se, log_rr = round(0.1 + 2 * se + rnorm(40, 0, sqrt(0.15^2 + se^2)), 3))

fitted <- function(table, terms = ~1, method = "ML") {
  rma(log_rr, sei = se, mods = terms, data = table, method = method, control = list(threshold = 1e-10))
}
estimates <- function(fit) list(beta = c(fit$beta), se = fit$se, tau = sqrt(fit$tau2), loglik = c(logLik(fit)))
interval <- function(found) c(found$pred, found$pi.lb, found$pi.ub)
funnel <- function(table) {
  plain <- fitted(table)
  egger <- regtest(plain)
  ratio <- anova(fitted(table, ~se), plain)
  list(
    slope = egger$fit$beta[2], p_wald = egger$pval, gain = ratio$LRT / 2, p_ratio = ratio$pval,
    limit = c(egger$est, egger$ci.lb, egger$ci.ub)
  )
}

values <- list(
  pooled = estimates(fitted(trials)),
  reml = estimates(fitted(trials, method = "REML")),
  latitude = estimates(fitted(trials, ~latitude)),
  shrunk = blup(fitted(trials))$pred,
  new_trial = interval(predict(fitted(trials))),
  new_trial_by_t = interval(predict(fitted(trials), pi.type = "Riley")),
  funnel = funnel(trials),
  lopsided = c(lopsided, funnel(lopsided))
)

json <- function(x, indent = "") {
  if (is.list(x)) {
    inner <- paste0(indent, "  ")
    entries <- sprintf('%s"%s": %s', inner, names(x), sapply(x, json, inner))
    return(sprintf("{\n%s\n%s}", paste(entries, collapse = ",\n"), indent))
  }
  sprintf(if (length(x) > 1) "[%s]" else "%s", paste(signif(x, 8), collapse = ", "))
}
writeLines(json(values), "tests/inputs/r/meta_analysis.json")

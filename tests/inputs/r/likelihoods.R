# Writes likelihoods.json, the reference values of test_glmmtmb.py, with lme4 2.0 and glmmTMB 1.1.14. From the root:
#     Rscript tests/inputs/r/likelihoods.R
# Each case is the text of a call without its data, which from_formula reads as it stands.
library(lme4)
library(glmmTMB)
library(splines)

table <- function(name) read.csv(sprintf("models/data/%s.csv", name))
counts <- table("salamander_counts")
sleep <- table("sleepstudy")
tables <- list(
  sleepstudy = sleep[seq_len(nrow(sleep)) %% 7 != 0, ],
  cbpp = table("cbpp"),
  salamander_counts = counts,
  positive_counts = counts[counts$count > 0, ]
)
count <- "count ~ mined + DOY + (1 | site)"
cases <- list(
  c("lmer", "sleepstudy", "Reaction ~ Days + (Days | Subject), weights = 1 / (1 + Days)"),
  c("reml", "sleepstudy", "Reaction ~ Days + (1 | Subject), weights = 1 + Days"),
  c("lmer", "sleepstudy", "Reaction ~ ns(Days, 3) + (1 | Subject)"),
  c("lmer", "sleepstudy", "Reaction ~ ns(Days, df = 2) + (1 | Subject)"),
  c("lmer", "sleepstudy", "Reaction ~ ns(Days, 1) + (1 | Subject)"),
  c("lmer", "sleepstudy", "Reaction ~ ns(Days, knots = c(2, 3.5, 7)) + (1 | Subject)"),
  c("glmer", "cbpp", "incidence / size ~ factor(period) + (1 | herd), family = binomial, weights = size"),
  c("glmmTMB", "cbpp", "incidence / size ~ period + (1 | herd), family = betabinomial('probit'), weights = size"),
  c("glmmTMB", "cbpp", "cbind(incidence, size - incidence) ~ period + (1 | herd), family = binomial, ziformula = ~1"),
  c("glmmTMB", "sleepstudy", "Reaction ~ Days + (1 | Subject), dispformula = ~Days"),
  c("glmmTMB", "sleepstudy", "Reaction ~ Days + (1 | Subject), dispformula = ~0 + I(Days > 4) + offset(Days / 20)"),
  c("glmmTMB", "sleepstudy", "Reaction / 50 ~ Days + (1 | Subject), dispformula = ~ (1 | Subject)"),
  c("glmmTMB", "sleepstudy", "Reaction / 50 ~ Days + (1 | Subject), family = t_family, dispformula = ~Days"),
  c("glmmTMB", "sleepstudy", "Reaction / 500 ~ Days + (1 | Subject), family = beta_family, dispformula = ~Days"),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = nbinom2, dispformula = ~mined")),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = nbinom1, dispformula = ~DOY")),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = poisson, ziformula = ~mined")),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = truncated_poisson, ziformula = ~.")),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = truncated_nbinom2, ziformula = ~mined")),
  c("glmmTMB", "salamander_counts", paste0(count, ", family = ziGamma(link = 'log'), ziformula = ~mined")),
  c("glmmTMB", "positive_counts", paste0(count, ", family = truncated_poisson")),
  c("glmmTMB", "positive_counts", paste0(count, ", family = truncated_nbinom1"))
)
calls <- c(
  lmer = "lmer(%s, data = data, REML = FALSE)", reml = "lmer(%s, data = data)",
  glmer = "glmer(%s, data = data)", glmmTMB = "glmmTMB(%s, data = data)"
)
numbers <- function(x) paste0("[", paste(signif(x, 7), collapse = ", "), "]")
lines <- sapply(cases, function(case) {
  data <- tables[[case[2]]]
  fit <- eval(str2lang(sprintf(calls[[case[1]]], case[3])))
  beta <- if (case[1] == "glmmTMB") fixef(fit) else list(cond = fixef(fit))
  sprintf(
    '{"by": "%s", "table": "%s", "formula": "%s", "loglik": %.5f, "beta": %s, "beta_zi": %s, "beta_disp": %s}',
    case[1], case[2], case[3], logLik(fit), numbers(beta$cond), numbers(c(beta$zi, numeric())),
    numbers(c(beta$disp, numeric()))
  )
})
writeLines(c("[", paste(lines, collapse = ",\n"), "]"), "tests/inputs/r/likelihoods.json")

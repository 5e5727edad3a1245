# Writes cells.json: lmerTest's Type III tests where some cells of the design are empty. Run it in this folder.
suppressMessages({library(lmerTest); library(jsonlite)})
set.seed(1)
d <- expand.grid(t = 0:3, id = 1:60)
d <- transform(d, arm = c("a", "b", "c")[id %% 3 + 1], sex = c("f", "m")[id %/% 3 %% 2 + 1], x = round(rnorm(240), 2))
d$y <- round(rnorm(60)[d$id] + 0.3 * d$t * (d$arm == "b") + rnorm(240), 2)
d <- d[runif(240) < 0.9, ]
cases <- list(
  c("y ~ factor(t) * arm", "t == 3 & arm == 'c'"),
  c("y ~ factor(t) * arm + x", "t == 0 & arm == 'a'"),
  c("y ~ factor(t) * arm", "(t == 3 & arm == 'c') | (t == 1 & arm == 'b')"),
  c("y ~ t * arm * sex", "arm == 'b' & sex == 'm'"),
  c("y ~ factor(t) * arm * sex", "t == 2 & arm == 'b' & sex == 'f'")
)
test <- function(case) {
  kept <- !eval(parse(text = case[2]), d)
  found <- suppressMessages(anova(lmer(as.formula(paste(case[1], "+ (1 | id)")), d[kept, ], REML = FALSE)))
  list(formula = case[1], empty = case[2], term = rownames(found), statistic = found[["F value"]],
       df = found$NumDF, df_denominator = found$DenDF)
}
versions <- as.list(sapply(c("base", "lmerTest"), function(p) format(packageVersion(p))))
writeLines(toJSON(list(versions = versions, tests = lapply(cases, test), data = as.list(d)), digits = I(9), auto_unbox = TRUE), "cells.json")

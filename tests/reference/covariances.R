# Writes covariances.json: models with a covariance term by nlme and glmmTMB, and Kenward-Roger tests by
# pbkrtest. Run it in this folder.
suppressMessages({library(nlme); library(lme4); library(glmmTMB); library(pbkrtest); library(clubSandwich); library(jsonlite)})
get <- function(name, package) { data(list = name, package = package, envir = environment()); as.data.frame(base::get(name)) }
long <- function(d, columns, times) {
  d$id <- seq_len(nrow(d))
  na.omit(reshape(d, direction = "long", varying = columns, v.names = "y", times = times, timevar = "t", idvar = "id"))
}
named <- function(d, ...) { columns <- c(...); setNames(d[columns], names(columns)) }
phosphate <- get("phosphate", "HSAUR3")
milk <- named(get("Milk", "nlme"), y = "protein", t = "Time", id = "Cow", arm = "Diet")
data <- list(
  BtheB = named(long(get("BtheB", "HSAUR3"), c("bdi.2m", "bdi.3m", "bdi.5m", "bdi.8m"), c(2, 3, 5, 8)), y = "y", t = "t", id = "id", arm = "treatment", y0 = "bdi.pre"),
  phosphate = named(long(phosphate, names(phosphate)[-1], c(0, 0.5, 1, 1.5, 2, 3, 4, 5)), y = "y", t = "t", id = "id", arm = "group"),
  Orthodont = named(get("Orthodont", "nlme"), y = "distance", t = "age", id = "Subject", arm = "Sex"),
  Milk = milk[milk$t <= 7, ],
  Sitka = named(get("Sitka", "MASS"), y = "size", t = "Time", id = "tree", arm = "treat"),
  BodyWeight = named(get("BodyWeight", "nlme"), y = "weight", t = "Time", id = "Rat", arm = "Diet"),
  Ovary = named(get("Ovary", "nlme"), y = "follicles", t = "Time", id = "Mare")
)
data <- lapply(data, function(d) data.frame(lapply(d, function(x) if (is.factor(x)) as.character(x) else x)))
data$Orthodont <- data$Orthodont[-c(3, 6, 21, 50, 51, 88), ]  # So that the subjects have several patterns.
with_visits <- function(d) { d$v <- as.integer(factor(d$t)); d$f <- factor(d$t); d[order(d$id, d$t), ] }

fits <- list()
keep <- function(name, formula, reml, by, loglik, estimate, ...) {
  fits[[length(fits) + 1]] <<- list(data = name, formula = formula, reml = reml, by = by, loglik = as.numeric(loglik), estimate = I(unname(estimate)), ...)
}
# nlme multiplies the covariance of an ML fit by n / (n - p) in its summary, but not in varBeta or varFix.
errors <- function(fit, covariance) I(unname(sqrt(diag(covariance) * if (inherits(fit, "gls") && fit$method == "ML") (fit$dims$N - fit$dims$p) / fit$dims$N else 1)))
means <- c(BtheB = "y ~ y0 + factor(t) * arm", phosphate = "y ~ factor(t) + arm", Orthodont = "y ~ t * arm", Milk = "y ~ factor(t) + arm", Sitka = "y ~ factor(t) * arm")
for (name in names(means)) for (structure in c("us", "cs", "csh", "ar1", "ar1h", "toep", "toeph", "sp_exp")) for (reml in c(FALSE, TRUE)) {
  d <- with_visits(data[[name]])
  correlation <- switch(sub("h$", "", structure),
    us = corSymm(form = ~ v | id), cs = corCompSymm(form = ~ 1 | id), ar1 = corAR1(form = ~ v | id),
    toep = corARMA(form = ~ v | id, p = max(d$v) - 1), sp_exp = corCAR1(0.9, form = ~ t | id))
  weights <- if (structure == "us" || grepl("h$", structure)) varIdent(form = ~ 1 | f)
  fit <- gls(as.formula(means[[name]]), d, correlation, weights, method = if (reml) "REML" else "ML", control = glsControl(maxIter = 500, msMaxIter = 500, tolerance = 1e-9, msTol = 1e-12))
  complete <- names(which.max(table(d$id)))
  robust <- if (reml && structure %in% c("us", "ar1")) coef_test(fit, vcov = "CR2", cluster = d$id)
  keep(name, sprintf("%s + %s(t | id)", means[[name]], structure), reml, "gls", logLik(fit), coef(fit), std_error = errors(fit, fit$varBeta),
       covariance = unname(unclass(getVarCov(fit, individual = complete))), robust_error = if (length(robust)) I(robust$SE), robust_df = if (length(robust)) I(robust$df_Satt))
}

serial <- list(
  c("Ovary", "y ~ sin(2 * pi * t) + cos(2 * pi * t)", "1", "sp_exp"), c("BodyWeight", "y ~ t * arm", "t", "sp_exp"),
  c("phosphate", "y ~ factor(t) + arm", "1", "ar1"), c("phosphate", "y ~ factor(t) + arm", "1", "ar1h"), c("Milk", "y ~ factor(t) + arm", "1", "ar1"))
for (model in serial) for (reml in c(FALSE, TRUE)) {
  d <- with_visits(data[[model[1]]])
  fit <- lme(as.formula(model[2]), d, as.formula(paste("~", model[3], "| id")), if (model[4] == "sp_exp") corCAR1(form = ~ t | id) else corAR1(form = ~ v | id),
             if (model[4] == "ar1h") varIdent(form = ~ 1 | f), method = if (reml) "REML" else "ML", control = lmeControl(maxIter = 500, msMaxIter = 500, niterEM = 100))
  keep(model[1], sprintf("%s + (%s | id) + %s(t | id)", model[2], model[3], model[4]), reml, "lme", logLik(fit), fixef(fit), std_error = errors(fit, fit$varFix),
       first_effects = I(ranef(fit)[as.character(sort(unique(d$id))), 1]))
}

for (name in c("BtheB", "Orthodont", "Sitka")) for (structure in c("us", "csh", "ar1", "toeph")) {
  term <- c(us = "us", csh = "cs", ar1 = "ar1", toeph = "toep")[[structure]]
  fit <- glmmTMB(as.formula(sprintf("%s + %s(f + 0 | id)", means[[name]], term)), with_visits(data[[name]]), dispformula = ~0, REML = TRUE)
  if (fit$sdr$pdHess) keep(name, sprintf("%s + %s(t | id)", means[[name]], structure), TRUE, "glmmTMB", logLik(fit), fixef(fit)$cond)
}

adjusted <- list()
for (model in list(c("BtheB", "y ~ y0 + factor(t) * arm + (1 | id)"), c("BtheB", "y ~ y0 + t * arm + (t | id)"), c("Orthodont", "y ~ factor(t) * arm + (t | id)"),
                   c("Milk", "y ~ t * arm + (t | id)"), c("phosphate", "y ~ t * arm + (t || id)"), c("BodyWeight", "y ~ t * arm + (1 | id)"), c("Ovary", "y ~ t + I(t^2) + (t | id)"))) {
  fit <- lmer(as.formula(model[2]), data[[model[1]]], control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-10)))
  covariance <- vcovAdj(fit)
  unit <- diag(length(fixef(fit)))
  assign <- attr(model.matrix(fit), "assign")
  test <- KRmodcomp(fit, unit[assign == max(assign), , drop = FALSE])$test["Ftest", ]
  adjusted[[length(adjusted) + 1]] <- list(
    data = model[1], formula = model[2], std_error = I(sqrt(diag(as.matrix(covariance)))),
    df = I(apply(unit, 1, function(l) Lb_ddf(l, vcov(fit), covariance))), last_term = I(c(test$stat, test$ndf, test$ddf)))
}
versions <- sapply(c("nlme", "lme4", "glmmTMB", "pbkrtest", "clubSandwich"), function(name) as.character(packageVersion(name)), simplify = FALSE)
writeLines(toJSON(list(versions = versions, data = data, fits = fits, adjusted = adjusted), dataframe = "columns", auto_unbox = TRUE, digits = I(10), null = "null"), "covariances.json")

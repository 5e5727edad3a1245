# Writes lme4.json, which the tests compare with. Run it in this folder: Rscript lme4.R
suppressMessages({library(lmerTest); library(jsonlite); library(splines)})

pbc <- transform(survival::pbcseq, years = day / 365.25)
data <- list(
  sleepstudy = lme4::sleepstudy,
  Dyestuff2 = lme4::Dyestuff2,
  Orthodont = nlme::Orthodont,
  BodyWeight = nlme::BodyWeight,
  Oxboys = nlme::Oxboys[c("Subject", "age", "height")],
  Milk = nlme::Milk,
  Pixel = nlme::Pixel,
  pbcseq = pbc
)
# Plain factors with levels in alphabetical order, as they are read back from JSON.
data <- lapply(data, function(d) data.frame(lapply(d, function(x) if (is.factor(x)) as.character(x) else x)))

models <- list(
  c("sleepstudy", "Reaction ~ Days + (1 | Subject)"),
  c("sleepstudy", "Reaction ~ Days + (Days | Subject)"),
  c("sleepstudy", "Reaction ~ Days + (Days || Subject)"),
  c("sleepstudy", "Reaction ~ 0 + Days + (0 + Days | Subject)"),
  c("Dyestuff2", "Yield ~ 1 + (1 | Batch)"),
  c("Orthodont", "distance ~ age * Sex + (age | Subject)"),
  c("Orthodont", "distance ~ factor(age) + offset(age / 2) + (1 | Subject)"),
  c("BodyWeight", "weight ~ Time * factor(Diet) + (Time | Rat)"),
  c("Oxboys", "height ~ age + I(age^2) + (age + I(age^2) | Subject)"),
  c("Oxboys", "height ~ poly(age, 2) + (age || Subject)"),
  c("Milk", "protein ~ ns(Time, 3) + Diet + (Time | Cow)"),
  c("Milk", "protein ~ bs(Time, df = 5) + (1 | Cow)"),
  c("Pixel", "pixel ~ day + I(day^2) + Side + (day | Dog)"),
  c("pbcseq", "log(bili) ~ years + (1 | id)"),
  c("pbcseq", "log(bili) ~ years + (years | id)"),
  c("pbcseq", "log(alk.phos) ~ years * sex + sqrt(albumin) + (years || id)")
)

# lme4's default search stops early enough to blur the fourth digit, so each fit is polished.
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-10))
fits <- list()
for (model in models) for (reml in c(FALSE, TRUE)) {
  fit <- suppressMessages(lmer(as.formula(model[2]), data[[model[1]]], REML = reml, control = tight))
  again <- lmerControl(optimizer = "Nelder_Mead", optCtrl = list(xst = 1e-4 + 0 * fit@theta, xt = 1e-9 + 0 * fit@theta, FtolAbs = 1e-12))
  fit <- suppressMessages(update(fit, start = fit@theta, control = again))
  table <- coef(summary(fit))
  fits[[length(fits) + 1]] <- list(
    data = model[1], formula = model[2], reml = reml, loglik = as.numeric(logLik(fit)), aic = AIC(fit),
    bic = BIC(fit), nobs = nobs(fit), singular = isSingular(fit), scale = sigma(fit)^2,
    estimate = I(unname(table[, 1])), std_error = I(unname(table[, 2])), df = I(unname(table[, 3])),
    p_value = I(unname(table[, 5])), cov_re = unname(as.matrix(Matrix::bdiag(VarCorr(fit)))),
    fitted = unname(head(fitted(fit), 12))
  )
}

versions <- sapply(c("base", "lme4", "lmerTest", "nlme", "survival"), function(p) format(packageVersion(p)))
data$pbcseq <- NULL  # The package has its own copy.
json <- function(x) toJSON(x, digits = I(12), auto_unbox = TRUE, dataframe = "columns")
writeLines(c(
  paste0('{"versions": ', json(as.list(versions)), ', "fits": ['),
  paste(sapply(fits, json), collapse = ",\n"),
  '], "data": {',
  paste0('"', names(data), '": ', sapply(data, json), collapse = ",\n"),
  "}}"
), "lme4.json")

# Writes extensions.json: nested, weighted and generalised models by lme4 and glmmTMB. Run it in this folder.
suppressMessages({library(lmerTest); library(glmmTMB); library(clubSandwich); library(jsonlite)})
get <- function(name, package) { data(list = name, package = package, envir = environment()); base::get(name) }
eg <- get("egsingle", "mlmRev")
eg <- eg[eg$schoolid %in% levels(eg$schoolid)[1:14], c("schoolid", "childid", "year", "math", "female")]
toenail <- get("toenail", "HSAUR3")[c("patientID", "outcome", "treatment", "time")]
toenail$y <- 1 * (toenail$outcome != "none or mild")
data <- list(
  egsingle = eg,
  Pastes = lme4::Pastes[c("batch", "cask", "strength")],
  Oats = nlme::Oats,
  Pixel = nlme::Pixel,
  dietox = na.omit(get("dietox", "geepack")[c("Litter", "Pig", "Time", "Weight")]),
  sleepstudy = transform(lme4::sleepstudy, w = 1 / (1 + Days)),
  Orthodont = transform(nlme::Orthodont, w = age / 8),
  toenail = toenail[-2],
  cbpp = lme4::cbpp,
  epil = MASS::epil[c("y", "trt", "lbase", "subject", "period")],
  bacteria = MASS::bacteria[c("y", "trt", "week", "ID")],
  respiratory = get("respiratory", "HSAUR3")[c("status", "treatment", "month", "subject")],
  grouseticks = lme4::grouseticks[c("TICKS", "BROOD", "YEAR", "cHEIGHT")],
  Owls = glmmTMB::Owls[c("SiblingNegotiation", "FoodTreatment", "BroodSize", "Nest")]
)
data$Oats$w <- 1 + data$Oats$nitro
data$dietox$w <- 1 / data$dietox$Time
data <- lapply(data, function(d) data.frame(lapply(d, function(x) if (is.factor(x)) as.character(x) else x)))

linear <- list(
  c("egsingle", "math ~ year + female + (1 | schoolid/childid)"),
  c("egsingle", "math ~ year + (1 | schoolid) + (year | childid)"),
  c("Pastes", "strength ~ 1 + (1 | batch/cask)"),
  c("Oats", "yield ~ nitro + Variety + (1 | Block/Variety)"),
  c("Pixel", "pixel ~ day + I(day^2) + (1 | Dog/Side)"),
  c("dietox", "Weight ~ Time + (1 | Litter) + (Time || Pig)"),
  c("Oats", "yield ~ nitro + (1 | Block/Variety)", "w"),
  c("dietox", "Weight ~ Time + (Time | Pig)", "w"),
  c("sleepstudy", "Reaction ~ Days + (Days | Subject)", "w"),
  c("Orthodont", "distance ~ age * Sex + (1 | Subject)", "w")
)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-10))
table_of <- function(fit, table) list(loglik = as.numeric(logLik(fit)), estimate = I(unname(table[, 1])), std_error = I(unname(table[, 2])))
fits <- list()
for (model in linear) for (reml in c(FALSE, TRUE)) {
  d <- data[[model[1]]]
  weighted <- length(model) > 2
  fit <- if (weighted) lmer(as.formula(model[2]), d, REML = reml, control = tight, weights = w) else lmer(as.formula(model[2]), d, REML = reml, control = tight)
  again <- lmerControl(optimizer = "Nelder_Mead", optCtrl = list(xst = 1e-4 + 0 * fit@theta, xt = 1e-9 + 0 * fit@theta, FtolAbs = 1e-12))
  fit <- update(fit, start = fit@theta, control = again)
  table <- coef(summary(fit))
  robust <- if (!weighted && !grepl("||", model[2], fixed = TRUE)) coef_test(fit, vcov = "CR2")
  fits[[length(fits) + 1]] <- c(table_of(fit, table), list(
    data = model[1], formula = model[2], weighted = weighted, reml = reml, df = I(unname(table[, 3])), scale = sigma(fit)^2,
    cluster_variance = if (length(ranef(fit)) > 1) tail(VarCorr(fit), 1)[[1]][1], fitted = unname(head(fitted(fit), 12)),
    robust_error = if (length(robust)) I(robust$SE), robust_df = if (length(robust)) I(robust$df_Satt)
  ))
}

general <- list(
  c("toenail", "y ~ time * treatment + (1 | patientID)", "binomial", 100),
  c("toenail", "y ~ time * treatment + (1 | patientID)", "binomial", 11),
  c("toenail", "y ~ time * treatment + (1 | patientID)", "binomial", 1),
  c("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial", 100),
  c("bacteria", "I(y == 'y') ~ trt + week + (1 | ID)", "binomial", 100),
  c("respiratory", "factor(status) ~ treatment + as.numeric(month) + (1 | subject)", "binomial", 100),
  c("epil", "y ~ lbase + trt + period + (1 | subject)", "poisson", 100),
  c("grouseticks", "TICKS ~ factor(YEAR) + I(cHEIGHT / 30) + (1 | BROOD)", "poisson", 100),
  c("Owls", "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)", "poisson", 100)
)
generalised <- lapply(general, function(model) {
  control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9))
  fit <- glmer(as.formula(model[2]), data[[model[1]]], model[3], nAGQ = as.integer(model[4]), control = control)
  c(table_of(fit, coef(summary(fit))), list(data = model[1], formula = model[2], family = model[3],
    points = as.integer(model[4]), variance = VarCorr(fit)[[1]][1], effects = head(ranef(fit)[[1]][order(as.character(rownames(ranef(fit)[[1]])), method = "radix"), 1], 5)))
})
laplace <- lapply(list(
  c("epil", "y ~ lbase + trt + period + (1 | subject)", "negbinomial"),
  c("Owls", "SiblingNegotiation ~ FoodTreatment + offset(log(BroodSize)) + (1 | Nest)", "negbinomial"),
  c("epil", "y ~ lbase + trt + period + (period | subject)", "poisson")
), function(model) {
  fit <- glmmTMB(as.formula(model[2]), data[[model[1]]], family = if (model[3] == "poisson") poisson else nbinom2)
  c(table_of(fit, coef(summary(fit))$cond), list(data = model[1], formula = model[2], family = model[3], scale = sigma(fit)))
})

json <- function(x) toJSON(x, digits = I(12), auto_unbox = TRUE, dataframe = "columns", null = "null")
section <- function(name, items) paste0('"', name, '": [\n', paste(sapply(items, json), collapse = ",\n"), "],")
versions <- sapply(c("lme4", "lmerTest", "glmmTMB", "clubSandwich"), function(p) format(packageVersion(p)))
writeLines(c(
  paste0('{"versions": ', json(as.list(versions)), ","), section("linear", fits), section("generalised", generalised),
  section("laplace", laplace), '"data": {', paste0('"', names(data), '": ', sapply(data, json), collapse = ",\n"), "}}"
), "extensions.json")

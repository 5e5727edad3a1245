# Writes answers.json: means, slopes, contrasts and tests by emmeans, lmerTest and clubSandwich. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(clubSandwich); library(jsonlite); library(splines)})
emm_options(lmer.df = "satterthwaite", lmerTest.limit = 1e6, msg.interaction = FALSE)
data <- lapply(fromJSON("lme4.json")$data, as.data.frame)
data$pbcseq <- transform(read.csv("../../longcart/datasets/pbcseq.csv"), years = day / 365.25)

case <- function(data, formula, id, time, times, arm = NULL, slope = TRUE) as.list(environment())
cases <- list(
  case("sleepstudy", "Reaction ~ poly(Days, 2) + (Days | Subject)", "Subject", "Days", c(0, 4, 9)),
  case("Orthodont", "distance ~ age * Sex + (1 | Subject)", "Subject", "age", c(8, 14), "Sex"),
  case("Orthodont", "distance ~ factor(age) * Sex + (1 | Subject)", "Subject", "age", c(8, 10, 14), "Sex", FALSE),
  case("BodyWeight", "log(weight) ~ Time * factor(Diet) + (Time | Rat)", "Rat", "Time", c(1, 64), "Diet"),
  case("Milk", "protein ~ ns(Time, 3) * Diet + (Time | Cow)", "Cow", "Time", c(1, 8, 19), "Diet"),
  case("Pixel", "pixel ~ day * Side + I(day^2) + (day | Dog)", "Dog", "day", c(0, 10), "Side"),
  case("pbcseq", "sqrt(bili) ~ years * sex + age + trt + factor(stage) + (years | id)", "id", "years", c(0, 5), "sex")
)

tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-10))
numbers <- function(x, ...) {
  s <- as.data.frame(summary(x, infer = TRUE, ...))
  k <- match("SE", names(s))
  list(estimate = I(s[[k - 1]]), std_error = I(s$SE), df = I(s$df), conf_low = I(s$lower.CL), p_value = I(s$p.value))
}
fits <- list()
for (one in cases) for (reml in c(FALSE, TRUE)) {
  d <- data[[one$data]]
  fit <- suppressMessages(lmer(as.formula(one$formula), d, REML = reml, control = tight))
  at <- setNames(list(one$times), one$time)
  grid <- emmeans(fit, c(one$arm, one$time), at = at, data = d)  # The first variable changes fastest.
  change <- contrast(grid, "trt.vs.ctrl", by = one$arm, name = "change", adjust = "none")
  if (length(one$arm)) change <- update(contrast(change, "trt.vs.ctrl", by = "change", adjust = "none"), by = NULL, adjust = "none")
  tests <- anova(fit)
  v <- vcovCR(fit, type = "CR2")
  robust <- coef_test(fit, vcov = v)
  robust_change <- linear_contrast(fit, vcov = v, contrasts = change@linfct)
  last <- which(attr(model.matrix(fit), "assign") == max(attr(model.matrix(fit), "assign")))
  joint <- Wald_test(fit, constrain_zero(last), vcov = v, test = "HTZ")
  fits[[length(fits) + 1]] <- c(one, list(
    reml = reml, means = numbers(grid), original = numbers(grid, type = "response"), change = numbers(change),
    pairs = numbers(contrast(emmeans(fit, one$time, at = at, data = d), "revpairwise"), adjust = "bonferroni"),
    slopes = if (one$slope) numbers(emtrends(fit, c(one$arm, one$time), var = one$time, at = at, data = d, delta.var = 1e-7)),
    anova = list(statistic = I(tests$`F value`), df = I(tests$NumDF), df_denominator = I(tests$DenDF)),
    robust = list(std_error = I(robust$SE), df = I(robust$df_Satt)),
    robust_change = list(std_error = I(robust_change$SE), df = I(robust_change$df)),
    robust_last = list(statistic = joint$Fstat, df_denominator = joint$df_denom)
  ))
}
json <- function(x) toJSON(x, digits = I(9), auto_unbox = TRUE, null = "null")
versions <- sapply(c("lme4", "lmerTest", "emmeans", "clubSandwich"), function(p) format(packageVersion(p)))
writeLines(c(paste0('{"versions": ', json(as.list(versions)), ', "fits": ['), paste(sapply(fits, json), collapse = ",\n"), "]}"), "answers.json")

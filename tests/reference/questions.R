# Writes questions.json: emmeans' proportional weights and adjustments, on data that it simulates. Run it in this folder.
suppressMessages({library(lmerTest); library(emmeans); library(jsonlite)})
set.seed(1)
n <- 120
people <- data.frame(id = 1:n, arm = sample(c("a", "b", "c", "d"), n, TRUE, c(4, 3, 2, 1)), sex = sample(c("f", "m"), n, TRUE, c(3, 1)), level = rnorm(n))
people$region <- ifelse(runif(n) < ifelse(people$sex == "f", 0.2, 0.6), "north", sample(c("south", "west"), n, TRUE))
d <- merge(people, data.frame(t = 0:3))[runif(4 * n) < 0.85, ]
d$y <- round(with(d, level + (sex == "m") * (1 + 0.3 * t + (region == "north")) + 0.15 * t * match(arm, letters) + rnorm(nrow(d))), 3)
formula <- "y ~ t * arm + t * sex + sex * region + (1 | id)"
fit <- lmer(as.formula(formula), d, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhobeg = 0.01, rhoend = 1e-10)))
emm_options(lmer.df = "satterthwaite")
rows <- function(grid, ...) {
  found <- as.data.frame(summary(grid, infer = TRUE, ...))
  setNames(found[match("SE", names(found)) + c(-1, 0, 5, 2, 3)], c("estimate", "std_error", "p_value", "conf_low", "conf_high"))
}
last <- emmeans(fit, ~arm, at = list(t = 3))
test <- joint_tests(fit, at = list(t = c(0, 3)))
writeLines(toJSON(list(
  version = format(packageVersion("emmeans")), formula = formula, data = d[setdiff(names(d), "level")],
  means = rows(emmeans(fit, ~ arm * t, at = list(t = c(0, 3)), weights = "proportional")),
  slopes = rows(emtrends(fit, ~arm, var = "t", weights = "proportional")),
  tukey = rows(contrast(last, "revpairwise"), adjust = "tukey"), dunnett = rows(contrast(last, "trt.vs.ctrl"), adjust = "mvt"),
  joint = unlist(test[test$`model term` == "t:arm", c("F.ratio", "df1")], use.names = FALSE)
), dataframe = "columns", auto_unbox = TRUE, digits = I(10)), "questions.json")

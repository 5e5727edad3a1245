# Writes formulas.json: R's reading of each formula, by model.matrix and lme4. Run it in this folder.
suppressMessages({library(lme4); library(jsonlite); library(splines); library(MASS)})
set.seed(1)
n <- 36
people <- data.frame(
  id = 1:n, site = rep(c("north", "south", "east", "west"), length.out = n), arm = rep(c("a", "b", "c"), length.out = n),
  sex = sample(c("f", "m"), n, TRUE), age = round(runif(n, 20, 80)), dose = sample(c(5, 10, 20), n, TRUE),
  flag = runif(n) > 0.5, code = sample(c("0", "1"), n, TRUE), h = rbinom(n, 1, 0.5), case = sample(c("a", "B"), n, TRUE),
  local = rep(1:9, each = 4)
)
d <- people[rep(1:n, each = 5), ]
d <- transform(d, t = rep(0:4, n), wave = rep(2:6, n), x = round(rnorm(5 * n), 2), u = round(runif(5 * n, 0.5, 6), 2),
               p = round(runif(5 * n, 0.05, 0.95), 2), day = sample(0:400, 5 * n, TRUE))
d$gap <- ifelse(runif(5 * n) < 0.15, NA, round(rnorm(5 * n), 2))
d$late <- ifelse(d$t > 2, "late", "early")
d$y <- round(12 + rep(rnorm(n), each = 5) + d$t * rep(rnorm(n, 0.5, 0.5), each = 5) + d$x + rnorm(5 * n), 2)
d$`my dose` <- d$u
d$alk.phos <- d$u^2
rownames(d) <- NULL

formulas <- readLines("formulas.txt")
probe <- sin(seq_len(nrow(d)))  # Two sums of each column stand for it.
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE, check.scaleX = "ignore")
read <- function(line) {
  formula <- sub(" *#.*", "", line)
  whole <- as.formula(if (grepl("\\| *(id|site)", formula)) formula else paste(formula, "+ (1 | id)"))
  fit <- suppressWarnings(suppressMessages(lmer(whole, d, REML = FALSE, control = control)))
  x <- model.matrix(nobars(whole), d)
  list(formula = formula, loglik = as.numeric(logLik(fit)), nobs = nobs(fit), columns = I(colnames(x)),
       probe = I(unname(colSums(x * probe[as.integer(rownames(x))]))), squares = I(unname(colSums(x^2))))
}
json <- function(x) toJSON(x, digits = I(11), auto_unbox = TRUE, dataframe = "columns", na = "null")
writeLines(c(
  paste0('{"versions": ', json(as.list(sapply(c("base", "lme4"), function(p) format(packageVersion(p))))), ', "fits": ['),
  paste(sapply(formulas, function(line) json(withCallingHandlers(read(line), error = function(e) message(line)))), collapse = ",\n"),
  paste0('], "data": ', json(d), "}")
), "formulas.json")

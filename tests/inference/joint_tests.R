# Writes joint_tests.json. Run from the project's root: Rscript tests/inference/joint_tests.R
suppressMessages({ library(lmerTest); library(clubSandwich); library(pbkrtest); library(jsonlite) })

case <- function(data, formula, model, hypotheses, columns) {
  d <- read.csv(sprintf("crtfit/datasets/simulated_%s.csv", data))
  fit <- lmer(as.formula(model), d, control = lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10)))
  L <- diag(length(fixef(fit)))[match(columns, names(fixef(fit))), ]
  htz <- Wald_test(fit, L, vcovCR(fit, d$cluster, "CR2"), test = "HTZ")
  kr <- KRmodcomp(fit, L)$test["Ftest", ]
  satterthwaite <- contestMD(fit, L)
  list(data = data, formula = formula, hypotheses = hypotheses, tests = list(
    "CR2 satterthwaite" = c(htz$Fstat, htz$df_denom, htz$p_val),
    "KR kenward-roger" = c(kr$stat, kr$ddf, kr$p.value),
    "model satterthwaite" = unlist(satterthwaite[c("F value", "DenDF", "Pr(>F)")], use.names = FALSE)))
}

periods <- sprintf("factor(period)%d", 2:4)
cases <- list(
  case("stepped_wedge", "y ~ period + trt * sex | nex(cluster, period)",
       "y ~ factor(period) + trt * sex + (1 | cluster) + (1 | cluster:period)",
       c("trt", "trt:sex[T.M]"), c("trt", "trt:sexM")),
  case("stepped_wedge", "y ~ period + trt + age | exch(cluster, period) + slope(trt, correlated=True)",
       "y ~ factor(period) + trt + age + (1 + trt | cluster)",
       c(sprintf("period[T.%d]", 2:4), "trt"), c(periods, "trt")),
  case("cohort", "y ~ period + trt + age | nex(cluster, period) + nested(person)",
       "y ~ factor(period) + trt + age + (1 | cluster) + (1 | cluster:period) + (1 | cluster:person)",
       c("period[T.2]", "trt", "age"), c(periods[1], "trt", "age")))
packages <- c("lme4", "lmerTest", "clubSandwich", "pbkrtest")
source <- paste(packages, sapply(packages, function(p) format(packageVersion(p))), collapse = ", ")
write_json(list(source = source, fields = c("statistic", "df_denom", "p_value"), cases = cases),
           "tests/inference/joint_tests.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)

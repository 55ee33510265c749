# Writes r_reports.json, by lme4 1.1-31, lmerTest 3.1-3 and emmeans 1.8.4:
#     python tests/r_reports.py
# It takes the folder of that script's CSV files, and prints the figures.
suppressMessages({library(lmerTest); library(emmeans)})
emm_options(lmer.df = "satterthwaite", lmerTest.limit = 1e6)
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
say <- function(name, what, x) cat(name, "\t", what, "\t", sprintf("%.10g", x), "\n")
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
jobs <- read.delim(file.path(folder, "jobs.tsv"), na.strings = "")

for (i in seq_len(nrow(jobs))) with(jobs[i, ], {
  data <- read(name)
  if (family == "gaussian") {
    fit <- eval(bquote(lmer(.(as.formula(formula)), .(data), REML = TRUE, control = control)))
    table <- coef(summary(fit))
    say(name, "estimate", table[, 1]); say(name, "std_error", table[, 2]); say(name, "df", table[, 3])
    say(name, "criterion", REMLcrit(fit))
    say(name, "sd", sort(with(as.data.frame(VarCorr(fit)), sdcor[is.na(var2)])))
    tests <- anova(fit, type = 2)
    say(name, "F", tests[["F value"]]); say(name, "den_df", tests$DenDF)
    say(name, "ml_df", coef(summary(update(fit, REML = FALSE)))[, 3])
  } else {
    fit <- glmer(as.formula(formula), data, family, control = glmerControl("bobyqa", tolPwrss = 1e-12))
  }
  if (!is.na(profile)) say(name, "profile", t(confint(fit, quiet = TRUE, oldNames = FALSE)))
  if (!is.na(means)) {
    grid <- emmeans(fit, as.formula(paste("~", means)))
    if (family != "gaussian") grid <- regrid(grid)
    for (what in c("means", "pairs")) {
      table <- as.data.frame(if (what == "means") grid else pairs(grid, adjust = "tukey"))
      first <- match("SE", names(table))
      say(name, what, t(table[, first + (-1:1)]))
    }
    say(name, "tukey", table$p.value)
  }
})

# Writes r_calls.json: for each right side, R's model.matrix on three rows of the table in
# test_r_calls.py, without the intercept. Run it in this folder.
library(splines)
i <- 0:23
d <- data.frame(
  x = (i * 7) %% 24 / 4 - 2, z = 1 + (i * 5) %% 24, k = c(10, 20, 40)[i %% 3 + 1],
  f = factor(c("a", "b", "c", "d")[i %/% 2 %% 4 + 1]), h = factor(c("u", "v")[i %% 2 + 1]),
  dose = factor(c("low", "high")[(i %% 3 == 1) + 1], levels = c("low", "mid", "high")),
  treated = i %% 5 < 2
)
rights <- c(
  "as.factor(k)", "factor(k, levels=c(40, 10, 20), labels=c('c', 'a', 'b'))",
  "as.numeric(dose)", "as.numeric(factor(k))", "as.numeric(as.character(factor(k)))",
  "as.numeric(x > 0)", "as.integer(x)", "relevel(f, ref='c')", "relevel(factor(k), 2)",
  "ordered(f)", "ordered(k, levels=c(40, 20, 10))", "factor(f, ordered=T) * x",
  "cut(x, 3)", "cut(z, c(0, 6, 11, Inf))", "cut(z, breaks=seq(1, 25, by=8), right=F)",
  "cut(z, quantile(z, 0:3/3), include.lowest=TRUE)", "cut(z, 4, labels=FALSE)",
  "as.numeric(cut(z, c(-Inf, 0, 6, 30)))", "interaction(f, h)", "interaction(h, f, lex.order=TRUE)",
  "ifelse(x > 0, log(x), -1)", "ifelse(z > 10, 'old', 'young')", "ifelse(treated, T, F):x",
  "I(f %in% c('a', 'd'))", "I(k %in% c(10, 40))", "I(!z %in% 1:6)", "h + x %in% h",
  "I(x > 0 & z < 12 | f == 'b')", "I(!treated & 'u' == h)", "I(treated == T)",
  "log(z, 10)", "log(z, base=2)", "scale(x, scale=FALSE)", "scale(x, center=F)",
  "scale(x, center=1, scale=2)", "scale(x, TRUE, F)", "I(x - mean(x))",
  "I((z - median(z, na.rm=TRUE)) / sd(z))", "I((x - min(x)) / (max(x) - min(x)))", "pmax(x, 0)",
  "poly(x, 2, raw=T)", "stats::poly(x, degree=3)", "splines::ns(x, knots=c(0, 1))",
  "ns(x, knots=0, Boundary.knots=c(-1, 3))", "ns(x, df=3, Boundary.knots=c(-1, 3))",
  "ns(z, knots=quantile(z, c(0.25, 0.5)))", "bs(x, knots=c(0, 1))", "bs(x, df=5)",
  "bs(x, knots=1, degree=2, Boundary.knots=c(-1, 3))", "C(f, contr.sum)", "C(f, sum) * x",
  "C(f, 'contr.helmert')", "C(f, contr.poly)", "0 + C(f, sum)",
  "treated / x", "treated:x", "0 + treated", "treated / f", "I(x > 0):z"
)
lines <- sapply(rights, function(right) {
  m <- suppressWarnings(model.matrix(as.formula(paste("~", right)), d))
  m <- m[c(1, 8, 23), colnames(m) != "(Intercept)", drop = FALSE]
  rows <- apply(round(m, 7), 1, function(row) paste0("[", paste(row, collapse = ", "), "]"))
  sprintf(' "%s": [%s]', right, paste(rows, collapse = ", "))
})
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "r_calls.json")

"""Time `vc_fit` beside lme4's glmer on the crossed ANOVA, and a path over 200 blocks."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
from components_study import anova_data, genetic_data
from runner import markdown, measure

import pglmm

GLMER = """
suppressMessages(library(lme4))
d <- read.csv(commandArgs(TRUE)[1])
run <- function(d) glmer(y ~ 0 + x1 + x2 + x3 + (1 | a) + (1 | g) + (1 | ag), d, binomial)
invisible(run(d[seq(1, nrow(d), 25), ]))
seconds <- numeric(3)
for (i in 1:3) seconds[i] <- system.time(fit <- run(d))[["elapsed"]]
cat(median(seconds), unlist(VarCorr(fit))[c("a", "g", "ag")], format(logLik(fit), digits = 12))
"""


def found(variances, log_lik):
    return f"variances {', '.join(f'{v:.3f}' for v in variances)}; log-likelihood {log_lik:.3f}"


def anova(algorithm):
    def fit(data):
        return pglmm.vc_fit(*data, algorithm=algorithm, intercept=False)

    data = anova_data(200, 0)
    return (
        lambda: fit(data),
        lambda result: found(result.variances(), result.log_lik()),
        lambda: fit(anova_data(8, 0)),
    )


def glmer():
    y, X, blocks = anova_data(200, 0)
    data = pd.DataFrame(X, columns=["x1", "x2", "x3"])
    data = data.assign(y=y, **{name: Z.argmax(axis=1) for name, Z in blocks.items()})
    with tempfile.TemporaryDirectory() as folder:
        script, file = Path(folder) / "glmer.R", Path(folder) / "data.csv"
        script.write_text(GLMER)
        data.to_csv(file, index=False)
        run = subprocess.run(["Rscript", script, file], capture_output=True, text=True, check=True)
    seconds, *variances, log_lik = map(float, run.stdout.split())
    return {"seconds": seconds, "found": found(variances, log_lik)}


def path():
    def describe(fit):
        table = fit.results_all
        return (
            f"{len(table)} penalties, up to {table['n_random'].max()} blocks; "
            f"chose {', '.join(fit.selected().random)}"
        )

    data = genetic_data(1, 200, 0)
    return (
        lambda: pglmm.vc_select(*data, scale_blocks=True),
        describe,
        lambda: pglmm.vc_select(*genetic_data(1, 5, 0), scale_blocks=True, nlambda=3),
    )


if __name__ == "__main__":
    rows = {f"ANOVA, c = 200: {a}": measure(anova, a) for a in ("laplace", "mmla1", "mmla2")}
    if shutil.which("Rscript"):
        theirs = glmer()
        for row in rows.values():
            row["times faster than glmer"] = theirs["seconds"] / row["seconds"]
        rows["ANOVA, c = 200: glmer"] = theirs
    else:
        print("Rscript is not installed, so glmer is left out.")
    rows["Path, 200 blocks, n = 399"] = measure(path)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("task").reset_index()
    print(markdown(table.astype(object).where(table.notna(), "")))

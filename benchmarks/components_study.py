"""The simulations of Hu, Lu, Zhou and Zhou: crossed ANOVA (Table 1) and genes (Tables 2 to 5).

The paper's genotypes are not public, so these are simulated, and its figures are only a guide.
"""

import numpy as np
import pandas as pd
from runner import markdown, run_study, study_arguments
from scipy import special

import pglmm

ANOVA_TRUTH = {"b1": 0.6, "b2": 1.0, "b3": -1.0, "a": 0.5, "g": 0.9, "ag": 0.3}
# The paper's means for MMLA1, by the number of rows in a cell.
PAPER_ANOVA = {
    2: (0.68, 1.08, -0.92, 0.52, 1.03, 0.22),
    8: (0.55, 0.96, -0.98, 0.36, 0.96, 0.34),
    50: (0.58, 1.01, -1.00, 0.52, 0.96, 0.31),
    100: (0.61, 1.01, -1.00, 0.65, 0.94, 0.30),
    200: (0.60, 0.99, -0.99, 0.45, 0.92, 0.29),
}
BETA = np.array([0.1, -1.0, 0.8, -0.3, -1.2, 1.5])
SETTINGS = {
    1: (5.0, 7.5, 10.0),
    2: (10.0, 15.0, 20.0),
    3: (5.0, 6.0, 7.0, 8.0, 9.0, 10.0),
    4: (10.0, 12.0, 14.0, 16.0, 18.0, 20.0),
}
# (setting, blocks) -> the paper's true and false positives under AIC, and then under BIC
PAPER_GENES = {
    (1, 5): (2.98, 0.33, 2.98, 0.15),
    (1, 10): (2.96, 1.14, 2.93, 0.61),
    (1, 20): (2.96, 2.01, 2.87, 1.25),
    (1, 100): (2.74, 2.95, 2.50, 0.57),
    (2, 5): (2.99, 0.40, 2.99, 0.22),
    (2, 10): (2.98, 1.17, 2.98, 0.68),
    (2, 20): (2.98, 1.60, 2.95, 0.85),
    (2, 100): (2.83, 3.31, 2.68, 0.61),
    (3, 10): (5.96, 0.84, 5.66, 0.33),
    (3, 20): (5.88, 1.49, 5.56, 0.48),
    (3, 40): (5.68, 1.96, 4.96, 0.74),
    (3, 100): (5.40, 2.54, 4.82, 0.63),
    (4, 10): (5.97, 0.85, 5.91, 0.56),
    (4, 20): (5.96, 1.36, 5.92, 0.70),
    (4, 40): (5.74, 1.82, 5.54, 0.85),
    (4, 100): (5.72, 2.10, 5.29, 0.71),
}
# Other ways to select, tried in Setting 1 with 20 blocks.
VARIANTS = {
    "default": {},
    "unrefitted": {"refit": False},
    "paper": {"refit": False, "algorithm": "mmla2"},
    "MCP": {"penalty": "MCP", "refit": False},
    "adaptive": {"adaptive": True, "refit": False},
    "common": {},  # the default, on common variants only
}


def anova_data(c, seed):
    """Two crossed factors of five levels and their interaction, with c rows in each cell."""
    rng = np.random.default_rng([c, seed])
    cell = np.repeat(np.arange(25), c)
    codes = {"a": cell // 5, "g": cell % 5, "ag": cell}
    X = rng.normal(size=(len(cell), 3))
    eta = X @ [ANOVA_TRUTH[name] for name in ("b1", "b2", "b3")]
    blocks = {name: np.eye(own.max() + 1)[own] for name, own in codes.items()}
    for name, Z in blocks.items():
        eta += Z @ rng.normal(0, np.sqrt(ANOVA_TRUTH[name]), Z.shape[1])
    return rng.binomial(1, special.expit(eta)), X, blocks


def region(rng, n, common=False):
    """Allele counts at 10 to 30 linked variants, none of them monomorphic.

    Frequencies have density 1/f on (0.005, 0.5), the neutral spectrum, or with `common` are uniform
    on (0.05, 0.5). A haplotype is a thresholded Gaussian AR(1) series with correlation 0.5.
    """
    width = rng.integers(10, 31)
    share = rng.uniform(size=width)
    frequency = 0.05 + 0.45 * share if common else 0.005 * 100**share
    correlation = 0.5 ** np.abs(np.subtract.outer(np.arange(width), np.arange(width)))
    latent = rng.normal(size=(2, n, width)) @ np.linalg.cholesky(correlation).T
    counts = (latent < special.ndtri(frequency)).sum(axis=0).astype(float)
    return counts[:, counts.any(axis=0)]


def genetic_data(setting, m, seed, common=False, n=399):
    """Equation 4.1. The covariates stand for age, sex and three principal components."""
    rng = np.random.default_rng([setting, m, seed])
    X = rng.normal(size=(n, 5))
    X[:, 1] = rng.integers(2, size=n)
    blocks = {f"gene{i + 1}": region(rng, n, common) for i in range(m)}
    eta = BETA[0] + X @ BETA[1:]
    for variance, G in zip(SETTINGS[setting], blocks.values(), strict=False):
        eta += G @ rng.normal(0, np.sqrt(variance / G.shape[1]), G.shape[1])
    return rng.binomial(1, special.expit(eta)), X, blocks


def anova(design, seed):
    _, algorithm, c = design.split("/")[:3]
    fit = pglmm.vc_fit(*anova_data(int(c), seed), algorithm=algorithm, intercept=False)
    values = [*fit.fixef().tolist(), *fit.variances().tolist()]
    return dict(zip(ANOVA_TRUTH, values, strict=True)) | {"converged": fit.converged}


def genes(design, seed):
    """One path serves both criteria."""
    _, variant, setting, m = design.split("/")[:4]
    data = genetic_data(int(setting), int(m), seed, common=variant == "common")
    fit = pglmm.vc_select(*data, scale_blocks=True, **VARIANTS[variant])
    table, path, k = fit.results_all, fit.path(), len(SETTINGS[int(setting)])
    row = {"converged": bool(table["converged"].all())}
    for criterion in ("AIC", "BIC"):
        best = table[criterion].idxmin()
        kept = path.variances.loc[best].to_numpy() > 0
        row[f"{criterion} true"] = int(kept[:k].sum())
        row[f"{criterion} false"] = int(kept[k:].sum())
        row[f"{criterion} error"] = float(((path.fixef.loc[best] - BETA) ** 2).sum())
    return row


def replicate(design, seed):
    return (anova if design.startswith("anova") else genes)(design, seed)


def anova_row(design, runs):
    _, algorithm, c = design.split("/")[:3]
    row = {"c": c, "algorithm": algorithm, "data sets": len(runs)}
    row["converged"] = int(runs["converged"].sum())
    for name, paper in zip(ANOVA_TRUTH, PAPER_ANOVA[int(c)], strict=True):
        row[name] = f"{runs[name].mean():.2f} ({runs[name].std():.2f})"
        row[name] += f" [{paper:.2f}]" * (algorithm == "mmla1")
    return row


def genes_row(design, runs):
    _, variant, setting, m = design.split("/")[:4]
    row = {"variant": variant, "setting": setting, "m": m, "data sets": len(runs)}
    row["converged"] = int(runs["converged"].sum())
    names = ("AIC true", "AIC false", "BIC true", "BIC false")
    for name, paper in zip(names, PAPER_GENES[int(setting), int(m)], strict=True):
        row[name] = f"{runs[name].mean():.2f} ± {runs[name].sem():.2f} [{paper:.2f}]"
    exact = (runs["BIC true"] == len(SETTINGS[int(setting)])) & (runs["BIC false"] == 0)
    return row | {"BIC exact": f"{exact.mean():.0%}", "BIC error": runs["BIC error"].mean()}


if __name__ == "__main__":
    # Names end in a slash, so that --only /10/ does not match 100.
    designs = [f"anova/{a}/{c}/" for c in PAPER_ANOVA for a in ("laplace", "mmla1", "mmla2")]
    designs += [f"genes/default/{setting}/{m}/" for setting, m in PAPER_GENES]
    designs += [f"genes/{variant}/1/20/" for variant in VARIANTS if variant != "default"]
    results = run_study(
        "components", replicate, dict.fromkeys(designs, 100), study_arguments(__doc__)
    )
    for kind, summarise, legend in (
        ("anova", anova_row, "Mean (standard deviation) [the paper's mean]"),
        ("genes", genes_row, "Mean ± standard error [the paper's mean]; error is |b - beta|^2"),
    ):
        groups = results.groupby("design", observed=True)
        rows = [summarise(design, runs) for design, runs in groups if design.startswith(kind)]
        if rows:
            print(f"{legend}\n\n{markdown(pd.DataFrame(rows))}\n")

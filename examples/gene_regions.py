"""Which gene regions bear on a disease? One block of simulated allele counts for each region."""

import numpy as np
import pandas as pd
from scipy import special

import pglmm

CAUSAL = ("gene04", "gene11", "gene17")


def simulate(n: int, seed: int) -> tuple[pd.Series, pd.DataFrame, dict[str, pd.DataFrame]]:
    rng = np.random.default_rng(seed)
    covariates = pd.DataFrame({"age": rng.normal(60, 8, n), "male": rng.integers(2, size=n)})
    eta = 0.05 * (covariates["age"] - 60) + 0.5 * covariates["male"]
    regions = {}
    for name in (f"gene{i:02}" for i in range(1, 21)):
        width = rng.integers(10, 31)
        counts = rng.binomial(2, rng.uniform(0.02, 0.3, width), (n, width))
        regions[name] = pd.DataFrame(counts).add_prefix("variant")
        if name in CAUSAL:
            eta += (counts - counts.mean(axis=0)) @ rng.normal(0, np.sqrt(5 / width), width)
    disease = pd.Series(np.where(rng.random(n) < special.expit(eta), "Yes", "No"))
    return disease, covariates, regions


if __name__ == "__main__":
    disease, covariates, regions = simulate(n=800, seed=1)
    old, new = slice(0, 600), slice(600, None)

    fit = pglmm.vc_select(
        disease[old],
        covariates[old],
        {name: counts[old] for name, counts in regions.items()},
        family="binomial",
        scale_blocks=True,
    )
    print(fit.summary())
    chosen = fit.selected().random
    print(f"\nChosen: {chosen}; truly causal: {list(CAUSAL)}")

    effects = fit.ranef(chosen[0])["effect"]
    print(f"\nThe largest effects in {chosen[0]}:\n{effects[effects.abs().nlargest(3).index]}")

    # New people need only the regions that were chosen.
    blocks = {name: regions[name][new] for name in chosen}
    risk = fit.predict(covariates[new], type="response", fixed_only=False, blocks=blocks)
    right = ((risk > 0.5) == (disease[new] == "Yes")).mean()
    print(f"\nCorrectly classified among {len(risk)} new people: {right:.0%}")

"""The example of the glmmPen paper: which gene pairs predict a basal-like pancreatic tumour?

The data are distributed with the R package glmmPen, and not with pglmm.
"""

import argparse

import pandas as pd

import pglmm

GENE_PAIRS = [
    "GPR160_CD109",
    "SPDEF_MFI2",
    "CHST6_CAPN9",
    "SLC40A1_CDH3",
    "PLEK2_HSD17B2",
    "GPX2_ERO1L",
    "CYP3A5_B3GNT5",
    "LY6D_ATP2C2",
    "MYO1A_FGFBP1",
    "CTSE_COL17A1",
]


def select(data: pd.DataFrame, seed: int) -> pglmm.Fit:
    """Every pair is a candidate for a fixed effect, and for a slope that varies by study."""
    return pglmm.glmm_pen(
        "basal ~ . + (. | study)",
        data[["study", "basal", *GENE_PAIRS]],
        family="binomial",
        covar="independent",
        penalty="MCP",
        tuning_options=pglmm.SelectControl(bic_option="BICq"),
        optim_options=pglmm.OptimControl(sampler="stan"),
        seed=seed,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="a CSV file with the columns study, basal and the gene pairs")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(select(pd.read_csv(arguments.path), arguments.seed).summary())

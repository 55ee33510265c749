"""The example in section 5 of the glmmPen paper, whose estimates stand below."""

import runpy
import subprocess
import sys

import pandas as pd
import pytest
from support import REPOSITORY, basal, shared_file

EXAMPLE = str(REPOSITORY / "examples" / "basal.py")
FIXED = {
    "Intercept": -1.153,
    "GPR160_CD109": -0.710,
    "SPDEF_MFI2": -0.736,
    "CHST6_CAPN9": 0.508,
    "SLC40A1_CDH3": -0.583,
    "PLEK2_HSD17B2": 0.434,
    "GPX2_ERO1L": -0.590,
    "LY6D_ATP2C2": 0.462,
    "MYO1A_FGFBP1": -0.741,
}
LARGEST_VARIANCES = {"SPDEF_MFI2", "CTSE_COL17A1"}
ZERO_VARIANCES = ["CHST6_CAPN9", "SLC40A1_CDH3", "CYP3A5_B3GNT5", "LY6D_ATP2C2"]


@pytest.mark.parametrize("seed", range(1, 6))
def test_the_selection_agrees_with_the_paper(seed):
    fit = runpy.run_path(EXAMPLE)["select"](basal(), seed)
    slopes = fit.variances()["study"].drop("Intercept")
    assert fit.converged
    assert (fit.fixef()[list(FIXED)] - pd.Series(FIXED)).abs().max() < 0.15
    assert set(slopes.nlargest(2).index) == LARGEST_VARIANCES
    assert (slopes[ZERO_VARIANCES] != 0).sum() <= 1


def test_the_script_prints_a_summary_by_nuts_and_nothing_else(tmp_path):
    command = [sys.executable, EXAMPLE, shared_file("basal.csv")]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=True)
    assert all(word in done.stdout for word in ("NUTS", "BICq", *FIXED))
    assert done.stderr == "" and not list(tmp_path.iterdir())

"""The time of stability selection for the model of examples/basal.py, beside what it finds.

Run on a quiet machine. The target is four minutes for 100 resamples on two cores.
"""

import argparse
import runpy
import time
from pathlib import Path

import pandas as pd
from runner import markdown

import pglmm

EXAMPLE = Path(__file__).resolve().parents[1] / "examples" / "basal.py"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the basal data of glmmPen, as a CSV file")
    parser.add_argument("--resamples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--plot", help="save the plot to this file")
    arguments = parser.parse_args()
    columns = ["study", "basal", *runpy.run_path(str(EXAMPLE))["GENE_PAIRS"]]
    data = pd.read_csv(arguments.path)[columns]

    start = time.perf_counter()
    table = pglmm.stability_selection(
        pglmm.glmm_pen,
        "basal ~ . + (. | study)",
        data,
        n_resamples=arguments.resamples,
        n_jobs=arguments.jobs,
        seed=1,
        family="binomial",
        covar="independent",
        penalty="MCP",
        tuning_options=pglmm.SelectControl(bic_option="BICq"),
        optim_options=pglmm.OptimControl(sampler="stan"),
    )
    seconds = time.perf_counter() - start

    print(markdown(table.reset_index()))
    print(
        f"\n{arguments.resamples} resamples on {arguments.jobs} processes, with their start-up: "
        f"{seconds:.0f} s. {table.attrs['n_failed']} failed, and "
        f"{table.attrs['n_unconverged']} did not converge."
    )
    if arguments.plot:
        pglmm.plot_stability(table).savefig(arguments.plot, dpi=150)

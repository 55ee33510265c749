"""What the benchmarks share: a parallel, resumable study, and timing in a fresh process."""

import argparse
import json
import multiprocessing
import os
import resource
import statistics
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd

OUTPUT = Path(__file__).parent / "output"


def study_arguments(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--replicates", type=int, help="data sets for each design, if not its own")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="processes")
    parser.add_argument("--only", default="", help="run the designs whose name contains this")
    parser.add_argument("--report", action="store_true", help="only print what has been saved")
    return parser.parse_args()


def _replicate(task):
    function, design, seed = task
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        row = function(design, seed)
    seconds = time.process_time() - start
    return {"design": design, "seed": seed, "cpu_seconds": seconds, "warnings": len(caught)} | row


def run_study(name, function, designs, arguments):
    """Rows of `function(design, seed)`, a dict of plain values, for each design's name and seed.

    `designs` maps a name to its number of data sets.
    Each row is appended to output/NAME.jsonl as it comes, and a later run does only the rest.
    """
    OUTPUT.mkdir(exist_ok=True)
    path = OUTPUT / f"{name}.jsonl"
    lines = path.read_text().splitlines() if path.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]
    done = {(row["design"], row["seed"]) for row in rows}
    designs = {d: arguments.replicates or n for d, n in designs.items() if arguments.only in d}
    wanted = {(design, seed) for design, count in designs.items() for seed in range(count)}
    tasks = [(function, *each) for each in sorted(wanted - done, key=lambda each: each[::-1])]
    if tasks and not arguments.report:
        os.environ["OMP_NUM_THREADS"] = "1"  # for the workers
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(arguments.jobs, context) as pool, path.open("a") as file:
            for row in pool.map(_replicate, tasks):
                print(json.dumps(row), file=file, flush=True)
                rows.append(row)
    table = pd.DataFrame(row for row in rows if (row["design"], row["seed"]) in wanted)
    table = table.drop_duplicates(["design", "seed"])  # two runs at once can repeat a row
    return table.assign(design=pd.Categorical(table["design"], list(designs)))


def _measure(prepare, arguments, repeats):
    warnings.simplefilter("ignore")
    work, describe, warm_up = prepare(*arguments)
    warm_up()
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"seconds": statistics.median(seconds), "peak MB": peak, "found": describe(result)}


def measure(prepare, *arguments, repeats=3):
    """The median time, the process's peak memory and the result, in a process of its own.

    `prepare(*arguments)` returns three functions: the work, one that puts its result in words,
    and a small job that warms the process up.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, prepare, arguments, repeats).result()


def markdown(table):
    """A DataFrame as a Markdown table."""
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy(dtype=object).tolist()]
    cells = [[f"{x:.3g}" if isinstance(x, float) else str(x) for x in row] for row in rows]
    return "\n".join("| " + " | ".join(row) + " |" for row in cells)

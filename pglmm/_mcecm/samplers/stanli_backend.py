"""NUTS in this process, through stanli. No other file imports it."""

import threading
from functools import cache

import numpy as np
import orjson
import stanli

from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.nuts import MAX_TREE_DEPTH, STATISTICS, Run, program_path
from pglmm._threads import thread_count
from pglmm._types import Array

_COMPILER_LOCK = threading.Lock()


@cache
def _compiled() -> str:
    return stanli.stan_to_mir(program_path().read_text(encoding="utf-8"))


class StanliBackend:
    batch_scale = 1

    def run(self, run: Run) -> tuple[Array, dict[str, Array]]:
        # stanli takes data as JSON. Its own encoder would cost more than the sampling.
        text = orjson.dumps(
            run.data, option=orjson.OPT_SERIALIZE_NUMPY, default=np.ascontiguousarray
        )
        with _COMPILER_LOCK:
            program = _compiled()
        fit = stanli.Model(mir=program, data=text.decode()).sample(
            chains=CHAINS,
            parallel_chains=min(CHAINS, thread_count()),
            seed=run.seed,
            warmup=run.warmup,
            samples=run.length,
            inits=run.inits.transpose(0, 2, 1).reshape(CHAINS, -1),  # Stan is column-major
            metric="unit_e",
            step_size=run.step_size,
            adapt_engaged=run.target_acceptance is not None,
            delta=run.target_acceptance or 0.8,
            max_depth=MAX_TREE_DEPTH,
            refresh=0,
        )
        return fit.draws("u"), {name: fit[name].reshape(CHAINS, -1) for name in STATISTICS}

"""NUTS in this process, through stanli. No other file imports it."""

import threading
from functools import cache

import numpy as np
import orjson
import stanli

from pglmm._mcecm.samplers.base import CHAINS
from pglmm._mcecm.samplers.interrupts import interrupts_held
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
        while True:
            model, fit = stanli.Model(mir=program, data=text.decode()), None
            # stanli's handler forgets an interrupt that comes after the sampler's last poll, and
            # Model.__del__ would swallow one. For one that stops the run, it raises.
            with interrupts_held() as interrupts:
                try:
                    fit = _sample(model, run)
                except KeyboardInterrupt as error:
                    stopped = error.with_traceback(None)  # its frames hold the model
                del model
            if fit is not None:
                return fit.draws("u"), {name: fit[name].reshape(CHAINS, -1) for name in STATISTICS}
            if not interrupts:
                raise stopped
            # The caller's handler chose to go on. The same seed gives the run that was cut short.


def _sample(model: stanli.Model, run: Run) -> stanli.Fit:
    return model.sample(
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

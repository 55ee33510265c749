"""Ctrl-C at each place where stanli would lose it. The signals go to this process alone."""

import signal
import socket

import numpy as np
import pytest
import stanli
from support import one_factor_problem

from pglmm._mcecm.samplers.nuts import NutsSampler
from pglmm._mcecm.samplers.stanli_backend import StanliBackend
from pglmm._mcecm.whitening import Whitened
from pglmm._solvers.modes import find_mode

# Just after these: before the sampler's first poll, after its last, and inside Model.__del__.
PLACES = {
    "sampling": (stanli._InterruptWatch, "__enter__"),
    "ending": (stanli._lib, "stanli_sample_multi_metric"),
    "freeing": (stanli._lib, "stanli_model_free"),
}


def draw():
    problem, theta = one_factor_problem("logit")
    target = Whitened.at_mode(problem, theta, find_mode(problem, theta))
    return NutsSampler(StanliBackend(), 15).draw(target, 200, np.random.default_rng(1)).u


@pytest.fixture(params=PLACES)
def interrupt_once(request, monkeypatch):
    owner, name = PLACES[request.param]
    original, handler = getattr(owner, name), signal.getsignal(signal.SIGINT)

    def interrupting(*arguments):
        monkeypatch.undo()
        result = original(*arguments)
        signal.raise_signal(signal.SIGINT)
        return result

    monkeypatch.setattr(owner, name, interrupting)
    yield
    signal.signal(signal.SIGINT, handler)


def test_an_interrupt_raises(interrupt_once):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        draw()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_handler_that_goes_on_is_called_once_and_gets_the_whole_run(interrupt_once):
    calls = []

    def handler(number, frame):
        calls.append(number)

    signal.signal(signal.SIGINT, handler)
    reader, writer = socket.socketpair()
    with reader, writer:
        reader.setblocking(False)
        writer.setblocking(False)
        before = signal.set_wakeup_fd(writer.fileno())
        try:
            interrupted = draw()
        finally:
            assert signal.set_wakeup_fd(before) == writer.fileno()
        assert list(reader.recv(10)) == calls == [signal.SIGINT]
    assert signal.getsignal(signal.SIGINT) is handler
    np.testing.assert_array_equal(interrupted, draw())

import json
from typing import NamedTuple

import pytest

import pglmm
from pglmm._cli.main import main


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def run(capsys):
    def run(*words):
        capsys.readouterr()
        return Outcome(main(words), *capsys.readouterr())

    return run


@pytest.fixture
def data(tmp_path, monkeypatch):
    """A Gaussian table, which is also `data.csv` in the working folder."""
    monkeypatch.chdir(tmp_path)
    table = pglmm.sim_data(n=120, ptot=3, pnonzero=1, nstudies=4, family="gaussian", seed=1)
    table["group"] = table["group"].astype(int)
    table.to_csv("data.csv", index=False)
    return table

"""Fits that pglmm 0.1.0 saved open as they were, with a note where they had a fault."""

import json
import runpy
from pathlib import Path

import pytest

import pglmm

FOLDER = Path(__file__).parent / "saved" / "v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
MAKE = runpy.run_path(str(FOLDER / "make.py"))
FAULTS = {
    "text-event": "'survived'",
    "tied-times": "tied",
    "nested-boolean": "treated",
    "boolean-slope": "treated",
    "zero-weights": "no weight",
    "tied-knots": "bs(dose, df=5)",
}


@pytest.mark.parametrize("name", EXPECTED)
def test_it_gives_the_saved_values_also_after_saving_again(name, tmp_path):
    fit = pglmm.load(FOLDER / f"{name}.pglmm")
    fit.save(tmp_path / "again")
    again = pglmm.load(tmp_path / "again")
    for each in (fit, again):
        for what, value in MAKE["values"](each, MAKE["table"]()).items():
            assert value == pytest.approx(EXPECTED[name][what]), what
    assert again.summary() == fit.summary()


@pytest.mark.parametrize("name", EXPECTED)
def test_only_a_fit_with_a_fault_has_the_note(name):
    summary = " ".join(pglmm.load(FOLDER / f"{name}.pglmm").summary().split())
    note = summary.partition("as pglmm 0.1.0 saved it")[2]
    assert FAULTS[name] in note if name in FAULTS else not note

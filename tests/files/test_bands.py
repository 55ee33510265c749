"""Columns of numbers and ranges."""

import pytest

from pglmm import DataWarning, read_table


def column(tmp_path, cells):
    (tmp_path / "a").write_text("x;y\n" + "".join(f"{c};1\n" for c in cells), encoding="utf-8")
    return read_table(tmp_path / "a")["x"].tolist()


@pytest.mark.parametrize("band", ["3+", "<1", "3-5", "3–5", ">= 3", "≥3", "3 or more"])
def test_a_few_repeated_numbers_and_ranges_are_labels(tmp_path, band):
    cells = ["0", "1", "2", band] * 10
    assert column(tmp_path, cells) == cells


@pytest.mark.parametrize(
    "cells",
    [
        [*range(5, 40), "<5", "<5", "<5"],
        ["0,5", "1,5", "2,5", "<0,1"] * 10,
        [0, 1, 2, "?"] * 10,
        [*range(20)] * 3 + ["1-2"],
    ],
)
def test_measurements_and_strays_are_still_reported(tmp_path, cells):
    with pytest.warns(DataWarning, match="not a number"):
        column(tmp_path, cells)

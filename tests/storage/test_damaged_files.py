"""Whatever is changed inside a saved file, loading it gives a working fit or a refusal."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from fitters import clean, fit, table
from support import memory_cap

import pglmm

VALUES = [None, True, -1, 0, 2, 10**9, 10**30, 1e308, float("nan"), "", "x", [], [10**9], {}, [[]]]
ARRAYS = [
    lambda a: a[:-1],
    lambda a: a[::-1],
    lambda a: a.ravel()[:1].reshape(()),
    lambda a: a[None],
    lambda a: a.astype(bool),
    lambda a: np.full(a.shape, np.nan),
    lambda a: np.full(a.shape, 2**40),
    lambda a: np.full(a.shape, -1),
]


def saved_fit(kind):
    data = table().assign(arm=pd.Categorical(list("abc") * 80)).rename(index="r{}".format)
    if kind == "blocks":
        return pglmm.vc_select(data["y"], data[["x1"]], {"g": pd.get_dummies(data["g"])}, nlambda=3)
    if kind == "survival":
        return fit("phmm", data, "poly(x1, 2) + arm + (1 | g)")
    return clean("glmm_pen mcecm")


def places(node):
    """Every (container, key) in a JSON document; of a long list, only the first two."""
    keys = list(node) if isinstance(node, dict) else range(min(len(node), 2))
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def damaged(members, rng):
    members = dict(members)
    if rng.random() < 0.25:
        name = f"{rng.integers(len(members) - 1)}.npy"
        array, buffer = np.load(io.BytesIO(members[name])), io.BytesIO()
        if array.size:
            np.save(buffer, ARRAYS[rng.integers(len(ARRAYS))](array).copy())
        return members | {name: buffer.getvalue()}
    document = json.loads(members["pglmm.json"])
    everywhere = list(places(document))
    node, key = everywhere[rng.integers(len(everywhere))]
    if rng.random() < 0.15:
        del node[key]
    else:
        node[key] = VALUES[rng.integers(len(VALUES))]
    return members | {"pglmm.json": json.dumps(document)}


def outcomes(kind, folder, seeds):
    """For each seed, whether the damaged file loaded."""
    original = saved_fit(kind)
    original.save(folder / "whole")
    with zipfile.ZipFile(folder / "whole") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for seed in seeds:
        with zipfile.ZipFile(folder / "damaged", "w") as archive:
            for name, content in damaged(members, np.random.default_rng(seed)).items():
                archive.writestr(name, content)
        with memory_cap():
            try:
                loaded = pglmm.load(folder / "damaged")
            except pglmm.InputError:
                loaded = None
        if loaded is not None:
            np.testing.assert_allclose(loaded.fixef(), original.fixef())
            np.testing.assert_allclose(loaded.fitted(False), original.fitted(False))
            assert "Observations: 240" in str(loaded.summary()) and len(loaded.results_all)
            loaded.screened()
        yield loaded is not None


@pytest.mark.parametrize("kind", ["selection", "survival", "blocks"])
def test_a_changed_value_gives_the_same_estimates_or_a_refusal(kind, tmp_path):
    assert set(outcomes(kind, tmp_path, range(60))) == {True, False}

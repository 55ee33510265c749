"""A saved fit comes back as it was, and any other file is refused."""

import datetime as dt
import enum
import io
import json
import os
import shutil
import uuid
import zipfile
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from scipy import sparse

import pglmm
from pglmm._data import design as design_module
from pglmm._data import transforms
from pglmm._results.result import Result
from pglmm._storage import plain_table

SAVED = Path(__file__).parent / "saved"
N, K = 120, 6


@pytest.fixture(scope="module")
def data():
    frame = pglmm.sim_data(n=N, ptot=3, pnonzero=1, nstudies=K, family="gaussian", seed=3)
    rng = np.random.default_rng(0)
    return frame.assign(
        arm=rng.choice(["b", "a", "$c$"], N),
        site=rng.integers(5, size=N),
        t=rng.uniform(1, 3, N),
        hit=(frame.y > 0).astype(int),
        count=rng.poisson(np.exp(frame.y / 3)),
    )


@pytest.fixture(scope="module")
def file(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "fit.pglmm"
    pglmm.glmm("y ~ poly(x1, 2) + arm + (x1 | group)", data, "gaussian", seed=1).save(path)
    return path


def reloaded(fit, folder):
    fit.save(folder / "fit.pglmm")
    return pglmm.load(folder / "fit.pglmm")


def assert_same(loaded, fit, new):
    assert loaded.summary() == fit.summary()
    assert_frame_equal(loaded.model_frame(), fit.model_frame(), check_exact=True, check_freq=False)
    assert_frame_equal(loaded.results_all, fit.results_all, check_exact=True)
    assert_frame_equal(loaded.path().fixef, fit.path().fixef, check_exact=True)
    for factor in fit.variances().index.unique("factor"):
        assert_frame_equal(loaded.ranef(factor), fit.ranef(factor), check_exact=True)
    for fixed_only in (True, False):
        predictions = (each.predict(new, "response", fixed_only) for each in (loaded, fit))
        assert_series_equal(*predictions, check_exact=True)


FITS = {
    "transforms": lambda d: pglmm.glmm(
        "y ~ poly(x1, 2) + scale(x2) * arm + log(t) + factor(site) + (x1 | group)",
        d, "gaussian", weights="t", seed=1,
    ),
    "draws": lambda d: pglmm.glmm("hit ~ x1 + (1 | group)", d, seed=1),
    "selection": lambda d: pglmm.glmm_pen(
        "y ~ . + (. | group)", d[["y", "x1", "x2", "x3", "group"]], "gaussian", seed=1
    ),
    "two factors": lambda d: pglmm.glmm(
        "count ~ x1 + offset(log(t)) + (1 | group/site)", d, "negative_binomial"
    ),
    "factor covariance": lambda d: pglmm.glmm(
        "y ~ x1 + (x1 + x2 | group)", d, "gaussian", covar="factor", seed=1
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_fit_is_the_saved_one(name, data, tmp_path):
    fit = FITS[name](data)
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit, data[::7].assign(x1=lambda d: d.x1 + 1))
    assert loaded.refit().summary() == fit.refit().summary()


@pytest.mark.parametrize("engine", ["mcecm", "laplace"])
def test_the_evidence_and_every_criterion_survive(engine, data, tmp_path):
    given = data.assign(y=data.y + (data.arm == "b") * (2 + 2 * data.x1))
    formula = "y ~ x1 * arm + x2 + (x1 + arm | group)"
    fit = pglmm.glmm_pen(formula, given, "gaussian", covar="independent", engine=engine, seed=1)
    summary, loaded = fit.summary(), reloaded(fit, tmp_path)
    assert loaded.summary() == summary
    assert_same(loaded, fit, given[::7])
    assert_frame_equal(loaded.evidence(), fit.evidence(), check_exact=True)
    assert_series_equal(loaded.bic(), fit.bic(), check_exact=True)
    assert ("BICq" in loaded.bic()) == (engine == "mcecm")


def test_a_survival_fit_keeps_its_curves(data, tmp_path):
    options = pglmm.SurvivalControl(cut_points=[1.5, 2.5])
    formula = "Surv(t, hit) ~ x1 + (1 | group)"
    fit = pglmm.phmm(formula, data, survival_options=options, engine="laplace")
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit, data[:5])
    assert_frame_equal(loaded.predict_survival(data), fit.predict_survival(data), check_exact=True)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, pd.DataFrame])
def test_a_matrix_in_the_data_is_kept(kind, data, tmp_path):
    X = data[["x1", "x2", "x3"]].to_numpy().clip(0.3) - 0.3
    given = {"y": data.y, "X": kind(X), "group": data.group}
    fit = pglmm.glmm("y ~ X + (1 | group)", given, "gaussian", engine="laplace")
    assert_same(reloaded(fit, tmp_path), fit, given)


def test_loading_keeps_the_notes_and_does_not_warn_again(data, tmp_path):
    holed = data.assign(x2=data.x2.mask(data.index < 3), twin=2 * data.x1)
    with pytest.warns(pglmm.DataWarning):
        fit = pglmm.glmm("y ~ x1 + x2 + twin + (1 | group)", holed, "gaussian", offset=data.t)
    loaded = reloaded(fit, tmp_path)  # a DataWarning is an error here
    assert "Dropped 3 of 120 rows" in loaded.summary()
    assert loaded.summary() == fit.summary()


def _days(**options):
    return pd.date_range("2021-10-28 02:30", periods=K, freq="25h", **options)


def _objects(values):
    return pd.Index(np.fromiter(values, object), dtype=object, tupleize_cols=False)


def _arrow(values, kind):
    pa = pytest.importorskip("pyarrow")
    array = pa.array(list(values)).cast(kind(pa))
    return pd.Index(pd.arrays.ArrowExtensionArray(array))


WORDS = ["b", "A", "é$", "", "$array", "1"]
LABELS = {
    "text": lambda: pd.Index(WORDS),
    "object text": lambda: _objects(WORDS),
    "nullable text": lambda: pd.Index(WORDS, dtype="string[python]"),
    "categorical": lambda: pd.CategoricalIndex(WORDS, ["unused", *WORDS], ordered=True),
    "binned": lambda: pd.CategoricalIndex(pd.interval_range(0.5, periods=K)),
    "interval": lambda: pd.interval_range(pd.Timestamp("2020-01-01"), periods=K, closed="left"),
    "uint64": lambda: pd.Index(np.arange(K, dtype="uint64") + np.uint64(2**63)),
    "float32": lambda: pd.Index(np.arange(K, dtype="float32") / 7),
    "Int16": lambda: pd.Index(range(K), dtype="Int16"),
    "Float64": lambda: pd.Index(np.arange(K) / 7, dtype="Float64"),
    "sparse": lambda: pd.Index(pd.arrays.SparseArray(np.arange(K), fill_value=2)),
    "dates": lambda: _days(unit="s"),
    "zoned": lambda: _days(tz=ZoneInfo("Europe/Oslo")),
    "offset": lambda: _days(tz=dt.timezone(dt.timedelta(hours=5.5))),
    "utc": lambda: _days(tz="UTC"),
    "durations": lambda: pd.to_timedelta(np.arange(K), "h"),
    "periods": lambda: pd.period_range("2020Q1", periods=K, freq="Q"),
    "mixed": lambda: _objects([1, "1a", 2.5, (1, "x"), b"\xff", 10**30]),
    "rare": lambda: _objects(
        [Decimal("1.10"), Fraction(1, 3), uuid.UUID(int=5), np.int8(7), np.str_("s"), 2j]
    ),
    "mixed times": lambda: _objects(
        [
            dt.date(2020, 1, 2),
            dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Oslo")),
            dt.time(3, 4),
            dt.timedelta(1, 2, 3),
            pd.Timestamp("2020-01-01 00:00:00.000000001", tz="Asia/Tokyo"),
            pd.Period("2020-03"),
        ]
    ),
    "arrow text": lambda: _arrow(WORDS, lambda pa: pa.large_string()),
    "arrow int": lambda: _arrow(range(K), lambda pa: pa.int32()),
    "arrow date": lambda: _arrow(_days().date, lambda pa: pa.date32()),
    "arrow zoned": lambda: _arrow(_days(), lambda pa: pa.timestamp("ns", "Asia/Tokyo")),
    "arrow decimal": lambda: _arrow(map(Decimal, range(K)), lambda pa: pa.decimal128(9, 2)),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_keep_their_type_as_groups_and_as_the_index(name, data, tmp_path):
    labels = LABELS[name]().take(data.group - 1)
    given = data.assign(group=pd.Series(labels.array, dtype=labels.dtype))
    given = given.set_axis(labels.rename(("a", 1)))
    fit = pglmm.glmm("y ~ x1 + (1 | group)", given, "gaussian", engine="laplace")
    loaded = reloaded(fit, tmp_path)
    assert_same(loaded, fit, given[::9])
    assert list(map(type, loaded.ranef().index)) == list(map(type, fit.ranef().index))


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([["a", None], _days(tz="UTC"), range(10)], names=["k", 2, None]),
        pd.RangeIndex(500, 20, -4, name="row"),
        pd.Index([None, 1, 2] * 40, dtype="Int64"),
        pd.Index([None, "a"] * 60),
        pd.Index([None, True] * 60, dtype="boolean"),
        _objects([None, pd.NA, pd.NaT, np.nan, pd.Interval(1, 2), pd.Timedelta(5)] * 20),
    ],
    ids=["multi", "range", "nullable", "text", "boolean", "objects"],
)
def test_an_index_keeps_its_levels_and_gaps(index, data, tmp_path):
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data.set_axis(index), "gaussian", engine="laplace")
    assert_index_equal(reloaded(fit, tmp_path).fitted().index, index)


def test_an_arrow_dictionary_keeps_its_type(data, tmp_path):
    index = _arrow(WORDS * 20, lambda pa: pa.dictionary(pa.int32(), pa.string()))
    fit = pglmm.glmm("y ~ x1 + (1 | group)", data.set_axis(index), "gaussian", engine="laplace")
    loaded = reloaded(fit, tmp_path).fitted().index
    assert (loaded.dtype, loaded.tolist()) == (index.dtype, WORDS * 20)


def test_arrow_columns_load_without_pyarrow(data, tmp_path, monkeypatch):
    pytest.importorskip("pyarrow")
    given = data.convert_dtypes(dtype_backend="pyarrow")
    fit = pglmm.glmm("y ~ x1 + arm + (1 | group)", given, "gaussian", engine="laplace")
    monkeypatch.setattr(plain_table, "_has_arrow", lambda: False)
    assert reloaded(fit, tmp_path).summary() == fit.summary()


def test_labels_that_need_a_pickle_are_refused_by_name(data, tmp_path):
    kind = enum.Enum("Ward", list("abcdef"))
    fit = pglmm.glmm("y ~ (1 | group)", data.assign(group=data.group.map(kind)), "gaussian")
    with pytest.raises(pglmm.InputError, match="'group' holds objects of the class Ward"):
        fit.save(tmp_path / "fit.pglmm")
    assert not list(tmp_path.iterdir())


def test_a_long_sparse_path_takes_little_room(data, tmp_path):
    X = sparse.random_array(
        (N, 3000), density=0.05, format="csc", random_state=np.random.default_rng(0)
    )
    given = {"y": data.y, "X": X[:, (X != 0).sum(axis=0) > 1], "group": data.group}
    options = {"engine": "laplace", "tuning_options": pglmm.LambdaControl(5.0)}
    fit = pglmm.glmm("y ~ X + (1 | group)", given, "gaussian", **options)
    path = replace(fit._estimate.path, steps=fit._estimate.path.steps * 100)
    loaded = reloaded(pglmm.Fit(Result(fit._design, replace(fit._estimate, path=path))), tmp_path)
    with zipfile.ZipFile(tmp_path / "fit.pglmm") as archive:
        assert sum(member.file_size for member in archive.infolist()) < 100 * 3000 * 8 / 4
    assert loaded.path().fixef.iloc[99].tolist() == fit.fixef().tolist()


def test_the_file_is_json_and_numeric_arrays_and_repeats_exactly(file, tmp_path):
    with zipfile.ZipFile(file) as archive:
        document, *arrays = (archive.read(name) for name in archive.namelist())
    assert json.loads(document)["format_version"] == 2
    assert {np.load(io.BytesIO(a), allow_pickle=False).dtype.kind for a in arrays} <= set("biuf")
    pglmm.load(file).save(tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == file.read_bytes()


def test_a_failed_save_leaves_the_old_file_whole(file, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    fit, target = pglmm.load(file), tmp_path / "fit.pglmm"
    target.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(target)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_path_that_cannot_be_used_is_refused(file, tmp_path):
    fit = pglmm.load(file)
    for path, words in [(tmp_path, "is a folder"), (tmp_path / "a/b", "not exist"), (3, "a file")]:
        with pytest.raises(pglmm.InputError, match=words):
            fit.save(path)
    with pytest.raises(pglmm.InputError, match="There is no file"):
        pglmm.load(tmp_path / "absent")


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file_is_refused(share, file, tmp_path):
    whole = file.read_bytes()
    (tmp_path / "cut").write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(pglmm.InputError, match="truncated"):
        pglmm.load(tmp_path / "cut")


def test_a_changed_byte_is_refused_or_harmless(file, tmp_path):
    whole, expected, refused = file.read_bytes(), repr(pglmm.load(file)), 0
    for position in np.random.default_rng(0).integers(len(whole), size=30):
        changed = bytearray(whole)
        changed[position] ^= 0x55
        (tmp_path / "changed").write_bytes(changed)
        try:
            assert repr(pglmm.load(tmp_path / "changed")) == expected
        except pglmm.InputError:
            refused += 1
    assert refused > 20


def test_a_foreign_file_is_refused(data, tmp_path):
    data.to_pickle(tmp_path / "frame.pkl")
    np.savez(tmp_path / "arrays.npz", x=np.ones(3))
    for path, words in [
        (tmp_path / "frame.pkl", "of another kind"),
        (tmp_path / "arrays.npz", "not a pglmm file"),
        (SAVED / "posterior-v1.pglmm", "bicq_posterior file, and not a fit"),
    ]:
        with pytest.raises(pglmm.InputError, match=words):
            pglmm.load(path)


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        (["format_version"], 3, "newer pglmm"),
        (["recipe", "formula"], "y ~ x1 + arm + (x1 | group)", "column names differ"),
        (["recipe", "formula"], "I(2 * y) ~ poly(x1, 2) + arm + (x1 | group)", "effects differ"),
        (["recipe", "formula"], "y ~ print(x1) + (1 | group)", "damaged"),
        (["recipe", "family"], "gamma", "damaged"),
        (["table", "index"], {"kind": "range", "range": [5], "names": [None]}, "differ in length"),
        (["estimate", "theta"], None, "damaged"),
        (["estimate", "log_lik"], "high", "a number is missing"),
        (["estimate", "modes"], [], "do not match"),
        (["estimate", "path", "chosen"], 7, "not on the path"),
        (["estimate", "path", "criterion"], "BICq", "damaged"),
        (["values"], {}, "no estimates"),
    ],
)
def test_a_newer_or_inconsistent_file_is_refused(keys, value, words, file, tmp_path):
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        document = part = json.loads(old.read("pglmm.json"))
        for key in keys[:-1]:
            part = part[key]
        part[keys[-1]] = value
        for name in old.namelist():
            new.writestr(name, json.dumps(document) if name == "pglmm.json" else old.read(name))
    with pytest.raises(pglmm.InputError, match=words):
        pglmm.load(tmp_path / "edited")


def test_a_change_in_the_scaling_cannot_change_a_loaded_fit(file, monkeypatch):
    standardise = design_module.standardise
    monkeypatch.setattr(
        design_module, "standardise", lambda e, w, c, s: standardise(e, w, False, s)
    )
    with pytest.raises(pglmm.InputError, match="does not give the fit that was saved"):
        pglmm.load(file)


def test_a_change_in_a_transform_cannot_change_a_loaded_fit(data, tmp_path, monkeypatch):
    pglmm.glmm("y ~ sin(x1) + (1 | group)", data, "gaussian").save(tmp_path / "fit")
    monkeypatch.setitem(transforms._ELEMENTWISE, "sin", lambda x: np.sin(x)[::-1])  # same moments
    with pytest.raises(pglmm.InputError, match="fitted values differ"):
        pglmm.load(tmp_path / "fit")


def assert_as_expected(fit, expected):
    assert fit.fixef().to_dict() == pytest.approx(expected["fixef"])
    assert fit.variances().tolist() == pytest.approx(expected["variances"])
    assert fit.bic().to_dict() == pytest.approx(expected["bic"])
    predictions = fit.predict(fit.model_frame()[::40], "response", fixed_only=False)
    assert predictions.tolist() == pytest.approx(expected["predictions"])
    assert fit.refit().converged


def test_a_fit_of_version_1_still_loads(tmp_path):
    expected = json.loads((SAVED / "expected-v1.json").read_text())
    fit = pglmm.load(SAVED / "fit-v1.pglmm")
    assert_as_expected(fit, expected)
    assert f"BICq {expected['bic']['BICq']:.2f}" in fit.summary()
    assert fit.results_all.query("chosen")["BICq"].item() == fit.bic()["BICq"]
    assert fit.plot_path().axes[-1].get_xlabel() == "λ₀, on the fixed effects"
    with pytest.raises(pglmm.InputError, match="no evidence"):
        fit.evidence()
    assert_same(reloaded(fit, tmp_path), fit, fit.model_frame())


@pytest.mark.parametrize("engine", ["mcecm", "laplace"])
def test_a_fit_of_version_2_still_loads(engine):
    expected = json.loads((SAVED / "expected-v2.json").read_text())[engine]
    fit = pglmm.load(SAVED / f"{engine}-v2.pglmm")
    assert_as_expected(fit, expected)
    assert list(fit.selected(terms=True)) == expected["terms"]
    assert {"arm", "x1:arm"} <= set(fit.selected(terms=True).fixed)
    assert {k: own.dropna().to_dict() for k, own in fit.evidence().items()} == expected["evidence"]
    assert_frame_equal(fit.results_all, pd.DataFrame(expected["results_all"]), check_names=False)
    row = next(line for line in fit.summary().splitlines() if line.startswith("x1:arm[T.b]"))
    assert row.endswith(f" {expected['evidence']['fixed']['x1:arm']:.1f}")


@pytest.mark.parametrize("name", ["ordinal", "inflated"])
def test_a_family_and_a_known_covariance_of_version_2_still_load(name):
    fit, relative = pglmm.load(SAVED / f"{name}-v2.pglmm"), {"x1": [1], "x2": [1], "group": [7]}
    expected = json.loads((SAVED / "expected-v2.json").read_text())[name]
    assert np.ravel(fit.predict(relative, "response", False)) == pytest.approx(expected)
    assert fit.ranef().loc[7, "Intercept"] == pytest.approx(fit.ranef().loc[6, "Intercept"] / 2)


def test_posterior_draws_of_version_1_still_serve(tmp_path):
    old, copy = pglmm.load(SAVED / "fit-v1.pglmm"), tmp_path / "posterior"
    shutil.copy(SAVED / "posterior-v1.pglmm", copy)
    options = {"covar": "independent", "tuning_options": pglmm.SelectControl(nlambda=3), "seed": 1}
    fit = pglmm.glmm_pen(old.formula(), old.model_frame(), bicq_posterior=copy, **options)
    assert fit.bic()["BICq"] == pytest.approx(old.bic()["BICq"], rel=0.02)
    assert copy.read_bytes() == (SAVED / "posterior-v1.pglmm").read_bytes()

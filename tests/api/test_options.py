"""Each option of `glmm` and `glmm_pen` has the effect that its documentation states."""

import io
import itertools
import sys
import types
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import pglmm
from pglmm import AdaptControl, LambdaControl, OptimControl, SelectControl
from pglmm._laplace.engine import LaplaceEngine
from pglmm._mcecm import engine
from pglmm._mcecm.samplers.metropolis import RandomWalkSampler
from pglmm._mcecm.samplers.nuts import NutsSampler
from pglmm._mcecm.samplers.stanli_backend import StanliBackend

# x1 has a fixed effect and a random slope; the other covariates have neither.
DATA = pglmm.sim_data(n=400, ptot=5, pnonzero=1, nstudies=8, beta=[0, 2.5], seed=4)
NORMAL = pglmm.sim_data(
    n=400, ptot=5, pnonzero=1, nstudies=8, family="gaussian", beta=[0, 2.5], seed=4
)
# Groups of three rows, where EM has far to go from the Laplace solution.
TINY = pglmm.sim_data(n=150, ptot=1, pnonzero=0, nstudies=50, sd_raneff=2.5, seed=1)
FEW_SLOPES = "y ~ . + (x1 + x2 | group)"
ALL_SLOPES = "y ~ . + (. | group)"


def select(formula=FEW_SLOPES, data=DATA, family="binomial", *, tuning=None, **options):
    control = SelectControl(**{"nlambda": 4} | (tuning or {}))
    options = {"covar": "independent", "seed": 1} | options
    return pglmm.glmm_pen(formula, data, family, tuning_options=control, **options)


def quick(formula=FEW_SLOPES, **options):
    """A selection that needs no draws."""
    return select(formula, NORMAL, "gaussian", **options)


def at(lambda0, lambda1, **options):
    options = {"covar": "independent", "engine": "laplace"} | options
    return pglmm.glmm(FEW_SLOPES, DATA, tuning_options=LambdaControl(lambda0, lambda1), **options)


def em(adapt=None, **optim):
    return pglmm.glmm(
        "y ~ x1 + (1 | group)",
        TINY,
        optim_options=OptimControl(**{"nmc_max": 200, "m": 200} | optim),
        adapt_rw_options=adapt,
        seed=1,
    )


def iterations(fit):
    return fit.results_all["iterations"].sum()


@dataclass
class Calls:
    arguments: list = field(default_factory=list)
    results: list = field(default_factory=list)


@pytest.fixture
def watch(monkeypatch):
    """Record the calls of a function, which still does its work."""

    def start(owner, name):
        calls, real = Calls(), getattr(owner, name)

        def recording(*arguments):
            calls.arguments.append(arguments)
            calls.results.append(real(*arguments))
            return calls.results[-1]

        monkeypatch.setattr(owner, name, recording)
        return calls

    return start


class TestSearch:
    def test_the_full_grid_fits_every_pair_and_chooses_the_best(self):
        lambda0, lambda1 = [0.01, 0.05, 0.5], [0.02, 0.1]
        tuning = {"lambda0_seq": lambda0, "lambda1_seq": lambda1, "bic_option": "BIC"}
        fit = select(tuning=tuning | {"search": "full_grid"})
        table = fit.results_all
        assert_allclose(table[["lambda1", "lambda0"]], list(itertools.product(lambda1, lambda0)))
        assert fit.bic()["BIC"] == table["BIC"].min()
        assert_allclose(fit.fixef(), fit.path().fixef.loc[table["BIC"].idxmin()])
        assert fit.selected().fixed == ["x1"]

    def test_two_stages_take_the_users_lambdas_in_any_order_and_in_the_users_units(self):
        table = quick(
            tuning={"lambda0_seq": [3, 0.01, 0.2], "lambda1_seq": [0.1, 0.02]}
        ).results_all
        first, second = (table[table["stage"] == stage] for stage in (1, 2))
        assert_allclose(first[["lambda0", "lambda1"]], [[0.01, 0.02], [0.01, 0.1]])
        assert_allclose(second["lambda0"], [0.01, 0.2, 3])
        assert second["lambda1"].nunique() == 1 and second["lambda1"].isin(first["lambda1"]).all()
        assert second["n_fixed"].iloc[-1] == 0 < second["n_fixed"].iloc[0]

    def test_nlambda_and_lambda_min_set_the_default_grid(self):
        table = quick(tuning={"nlambda": 5, "lambda_min": 0.2, "search": "full_grid"}).results_all
        for name in ("lambda0", "lambda1"):
            grid = np.unique(table[name])
            assert_allclose(grid / grid[-1], np.geomspace(0.2, 1, 5))

    @pytest.mark.parametrize("name", ["BICq", "BICh", "BIC", "BICNgrp"])
    def test_bic_option_names_the_criterion_that_chooses(self, name):
        table = quick(tuning={"bic_option": name.lower()}).results_all
        assert_allclose(table["criterion"], table[name])
        assert table[name][table["chosen"]].item() == table[name][table["stage"] == 2].min()

    def test_pre_screening_drops_slopes_before_the_search(self):
        fit = quick(ALL_SLOPES)
        assert "x1" in fit.screened() and len(fit.screened()) < 5
        assert fit.results_all["n_random"].max() <= len(fit.screened())
        assert quick(ALL_SLOPES, tuning={"pre_screen": False}).screened() is None

    def test_a_larger_lambda_min_presc_screens_out_more(self):
        light, heavy = (
            select(ALL_SLOPES, engine="laplace", tuning={"lambda_min_presc": share}).screened()
            for share in (0.001, 0.5)
        )
        assert set(heavy) < set(light)


class TestPenalties:
    def test_lambda0_drops_fixed_effects_and_lambda1_drops_slopes(self):
        everything = ["x1", "x2", "x3", "x4", "x5"]
        assert at(5, 0, engine="mcecm", seed=1).selected().fixed == []
        assert "x1" in at(5, 0).selected().random
        assert at(0, 5, engine="mcecm", seed=1).selected() == (everything, [])

    def test_the_lasso_shrinks_what_mcp_and_scad_leave_alone(self):
        unpenalised = pglmm.glmm("y ~ x1 + (1 | group)", DATA, engine="laplace").fixef()["x1"]

        def slope(**options):
            tuning = LambdaControl(0.04)
            formula = "y ~ x1 + (1 | group)"
            fit = pglmm.glmm(formula, DATA, engine="laplace", tuning_options=tuning, **options)
            return fit.fixef()["x1"]

        assert_allclose([slope(penalty="MCP"), slope(penalty="SCAD")], unpenalised, rtol=1e-4)
        assert 0 < slope(penalty="lasso") < slope(gamma_penalty=30) < 0.95 * unpenalised
        assert slope(alpha=0.5) < 0.95 * unpenalised

    def test_exempt_terms_survive_any_penalty(self):
        fit = at(5, 5, fixef_no_pen=["x3"], ranef_no_pen="x1")
        assert fit.selected() == (["x3"], ["x1"])
        plain = pglmm.glmm("y ~ x3 + (x1 | group)", DATA, covar="independent", engine="laplace")
        assert fit.log_lik() == pytest.approx(plain.log_lik(), abs=1e-5)

    def test_exempt_terms_are_in_every_model_of_a_search(self):
        tuning = {"lambda0_seq": [0.01, 5], "lambda1_seq": [5]}
        path = select(tuning=tuning, fixef_no_pen="x4", ranef_no_pen=["x1"]).path()
        assert (path.fixef["x4"] != 0).all() and path.fixef["x1"].iloc[-1] == 0
        assert (path.variances["group", "x1"] > 0).all() and not path.variances["group", "x2"].any()


class TestStart:
    @pytest.mark.parametrize(("given", "family"), [(0.3, "binomial"), (7.0, "gaussian")])
    def test_var_start_is_the_first_variance_tried(self, watch, given, family):
        data = DATA if family == "binomial" else NORMAL
        fits = watch(LaplaceEngine, "fit")
        optim = OptimControl(var_start=given)
        fit = pglmm.glmm(
            "y ~ x1 + (1 | group)", data, family, engine="laplace", optim_options=optim
        )
        (_, _, start, *_), end = fits.arguments[0], fits.results[0].theta
        assert (start[2] / end[2]) ** 2 * fit.variances().item() == pytest.approx(given)
        usual = pglmm.glmm("y ~ x1 + (1 | group)", data, family, engine="laplace")
        assert_allclose(fit.variances(), usual.variances(), rtol=1e-3)

    def test_var_restrictions_allows_slopes_only_beside_a_fixed_effect(self):
        rng = np.random.default_rng(1)
        x2 = np.tile(np.tile(rng.normal(size=25), 2), 8)  # the same values in every group
        data = NORMAL.assign(x2=x2, y=NORMAL.y + 2 * x2 * (-1) ** NORMAL.group)

        def slopes(restriction):
            return (
                select(
                    data=data,
                    family="gaussian",
                    tuning={"lambda0_seq": [0.3], "lambda1_seq": [0.01]},
                    optim_options=OptimControl(var_restrictions=restriction),
                )
                .selected()
                .random
            )

        assert slopes("none") == ["x1", "x2"]
        assert slopes("fixef") == ["x1"]


class TestEm:
    def test_conv_em_t_and_mcc_say_when_em_ends(self):
        def count(**optim):
            return iterations(em(sampler="independence", maxit_cd=1, **optim))

        # `glmm` runs EM twice, on few draws and on many. A lax run takes t - 1 + mcc iterations.
        assert count(conv_em=10, t=1, mcc=2) == 4
        assert count(conv_em=10, t=1, mcc=3) == 6
        assert count(conv_em=10, t=2, mcc=2) == 6
        assert count(conv_em=1e-9, t=1, mcc=2) > 6

    def test_maxit_em_cuts_em_short_with_a_warning(self):
        with pytest.warns(pglmm.ConvergenceWarning, match="maxit_em") as caught:
            fit = em(maxit_em=1)
        assert len(caught) == 1 and not fit.converged and iterations(fit) == 2

    def test_conv_cd_and_maxit_cd_say_when_an_m_step_ends(self, watch):
        steps = watch(engine, "minimise")

        def longest(**optim):
            steps.results.clear()
            em(sampler="independence", **optim)
            return max(solution.iterations for solution in steps.results)

        assert longest(conv_cd=1e-9) > 1
        assert longest(conv_cd=1e-9, maxit_cd=1) == 1
        assert longest(conv_cd=10) == 1

    def test_the_numbers_of_draws_are_those_asked_for(self, watch):
        draws = watch(NutsSampler, "draw")
        fit = em(nmc_start=60, nmc_max=300, nmc_report=500)
        sizes = [chains.u.shape[2] for chains in draws.results]
        assert sizes[0] == 60 and sizes[-2:] == [300, 500] and sizes == sorted(sizes)
        assert fit._estimate.draws.effects.shape == (50, 1, 500)

    def test_nmc_burnin_is_stans_warm_up(self, watch):
        runs = watch(StanliBackend, "run")
        em(nmc_burnin=33)
        assert runs.arguments[0][1].warmup == 33

    def test_more_importance_points_make_the_log_likelihood_more_precise(self):
        rough, fine, finest = (em(sampler="independence", m=m) for m in (16, 1000, 8000))
        assert_series_equal(rough.fixef(), finest.fixef(), check_exact=True)
        errors = [abs(each.log_lik() - finest.log_lik()) for each in (rough, fine)]
        assert errors[1] < 0.01 < errors[0]

    def test_adapt_control_sets_how_often_and_how_far_the_random_walk_adapts(self, watch):
        draws = watch(RandomWalkSampler, "draw")

        def movement(burn_in=50, **adapt):
            """How far the log of each step has moved, and the number of runs."""
            draws.arguments.clear()
            em(AdaptControl(**adapt), sampler="random_walk", nmc_burnin=burn_in, nmc_report=400)
            return np.abs(draws.arguments[0][0].log_scale - np.log(2.4)).max(), len(draws.arguments)

        assert movement(batch_length=51)[0] == 0
        assert movement(batch_length=51, burn_in=51)[0] > 0.2
        for offset in (0, 100):
            moved, runs = movement(batch_length=50, offset=offset)
            assert moved == pytest.approx((0.2 / np.sqrt(offset + 1 + np.arange(runs))).sum())

    def test_poor_mixing_gives_one_warning_that_says_what_to_change(self):
        with pytest.warns(pglmm.ConvergenceWarning, match="mixed poorly.*nmc_report") as caught:
            fit = em(sampler="random_walk", nmc_burnin=0, nmc_report=20)
        assert len(caught) == 1 and caught[0].filename == __file__
        assert "mixed poorly" in str(fit.summary())

    def test_poor_mixing_and_no_convergence_share_one_warning(self):
        optim = OptimControl(sampler="random_walk", nmc_report=20, maxit_em=1)
        with pytest.warns(pglmm.ConvergenceWarning, match="not converge.*mixed poorly") as caught:
            select(optim_options=optim)
        assert len(caught) == 1


class TestPosteriorFile:
    @pytest.fixture(scope="class")
    @staticmethod
    def saved(tmp_path_factory):
        path = tmp_path_factory.mktemp("bicq") / "draws"
        return path, select(bicq_posterior=path)

    def test_saving_changes_nothing_and_writes_only_that_file(self, saved):
        path, first = saved
        assert list(path.parent.iterdir()) == [path]
        unsaved = select(tuning={"bic_option": "BICq"})
        assert_frame_equal(first.results_all, unsaved.results_all, check_exact=True)

    def test_a_later_search_reads_the_draws_and_gets_the_same_result(self, saved, watch):
        path, first = saved
        content, engines = path.read_bytes(), watch(engine.McecmEngine, "__init__")
        again = select(bicq_posterior=str(path))
        assert len(engines.arguments) == 1  # none for the minimal-penalty model
        assert_frame_equal(again.results_all, first.results_all, check_exact=True)
        assert_series_equal(again.fixef(), first.fixef(), check_exact=True)
        assert path.read_bytes() == content

    def test_the_draws_serve_another_penalty(self, saved):
        content = saved[0].read_bytes()
        fixed, random = select(bicq_posterior=saved[0], penalty="SCAD").selected()
        assert "x1" in fixed and "x1" in random and saved[0].read_bytes() == content

    @pytest.mark.parametrize(
        "change",
        [
            {"data": DATA.assign(y=np.where(DATA.index == 7, 1 - DATA.y, DATA.y))},
            {"data": DATA.assign(x5=DATA.x5 + 0.1 * (DATA.index == 7))},
            {"data": DATA.assign(group=np.roll(DATA.group, 1))},
            {"data": DATA.iloc[1:]},
            {"formula": "y ~ x1 + x2 + (x1 + x2 | group)"},
            {"formula": "y ~ . + (x1 + x3 | group)"},
            {"formula": "y ~ . + (x1 + x2 || group)"},
            {"family": pglmm.Binomial("probit")},
            {"covar": "unstructured"},
            {"offset": np.linspace(0, 1, len(DATA))},
            {"weights": np.linspace(1, 2, len(DATA))},
        ],
        ids=lambda change: next(iter(change)),
    )
    def test_draws_from_other_data_or_another_model_are_refused(self, saved, change):
        content = saved[0].read_bytes()
        with pytest.raises(pglmm.InputError, match="other data or another model"):
            select(bicq_posterior=saved[0], **change)
        assert saved[0].read_bytes() == content

    @pytest.mark.parametrize("kept", [0.0, 0.5])
    def test_a_truncated_file_is_refused(self, saved, tmp_path, kept):
        content, path = saved[0].read_bytes(), tmp_path / "truncated"
        path.write_bytes(content[: int(kept * len(content))])
        with pytest.raises(pglmm.InputError, match="truncated"):
            select(bicq_posterior=path)

    @pytest.mark.parametrize("change", [{"tuning": {"bic_option": "BIC"}}, {"engine": "laplace"}])
    def test_a_search_without_bicq_refuses_the_option(self, tmp_path, change):
        with pytest.raises(pglmm.InputError, match="bicq_posterior"):
            select(bicq_posterior=tmp_path / "draws", **change)
        assert not list(tmp_path.iterdir())


class Terminal(io.StringIO):
    def isatty(self):
        return True


class TestProgress:
    @pytest.mark.parametrize(("progress", "shown"), [(None, True), (False, False)])
    def test_a_terminal_gets_a_bar_unless_it_is_turned_off(self, monkeypatch, progress, shown):
        monkeypatch.setattr(sys, "stderr", Terminal())
        quick(progress=progress)
        at(0, 0, progress=progress)
        text = sys.stderr.getvalue()
        assert ("Selecting" in text, "Fitting" in text, text != "") == (shown,) * 3

    def test_a_notebook_gets_a_bar(self, monkeypatch, capsys):
        shell = types.SimpleNamespace(kernel=object())
        monkeypatch.setitem(
            sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell)
        )
        quick()
        assert "Selecting" in capsys.readouterr().err

    def test_anywhere_else_a_selection_by_nuts_is_silent(self, capfd):
        with warnings.catch_warnings(action="error"):
            select()
        assert capfd.readouterr() == ("", "")

    def test_the_bar_can_be_asked_for_and_never_goes_to_standard_output(self, capfd):
        quick(progress=True)
        out, err = capfd.readouterr()
        assert out == "" and "Selecting" in err


class TestSimData:
    def test_a_fit_recovers_the_parameters(self):
        data = pglmm.sim_data(
            20_000, 3, 2, 1000, 0.7, "gaussian", [2, -1, 0.5], seed=1, dispersion=3
        )
        fit = pglmm.glmm(ALL_SLOPES, data, "gaussian", covar="independent", engine="laplace")
        assert_allclose(fit.fixef(), [2, -1, 0.5, 0], atol=0.1)
        assert_allclose(fit.variances(), [0.49, 0.49, 0.49, 0], atol=0.1)
        assert fit.dispersion() == pytest.approx(3, rel=0.06)

    @pytest.mark.parametrize(
        ("family", "mean"),
        [("binomial", 0.731), (pglmm.Binomial("probit"), 0.841), ("poisson", np.e)],
    )
    def test_the_response_follows_the_family_and_its_link(self, family, mean):
        y = pglmm.sim_data(40_000, 0, 0, 2, 0, family, [1], seed=1)["y"]
        assert pd.api.types.is_integer_dtype(y) and y.mean() == pytest.approx(mean, rel=0.01)

    @pytest.mark.parametrize("corr", [None, 0.6, -0.2])
    def test_predictors_are_standard_with_the_given_correlation(self, corr):
        X = pglmm.sim_data(40_000, 4, 1, 2, corr=corr, seed=1).filter(like="x")
        assert_allclose(X.cov(), np.where(np.eye(4), 1, corr or 0), atol=0.025)

    @pytest.mark.parametrize(("imbalance", "sizes"), [(0, [24] * 5), (1, [40, 20, 20, 20, 20])])
    def test_imbalance_gives_the_first_group_a_third(self, imbalance, sizes):
        group = pglmm.sim_data(120, 1, 1, 5, imbalance=imbalance, seed=1)["group"]
        assert np.bincount(group).tolist() == [0, *sizes]

    def test_a_seed_repeats_the_data(self):
        first, again, other = (pglmm.sim_data(50, 2, 1, 5, seed=seed) for seed in (1, 1, 2))
        assert first.equals(again) and not first.equals(other)

    @pytest.mark.parametrize(
        "bad", [{"pnonzero": 4}, {"nstudies": 51}, {"beta": [1, 2, 3]}, {"corr": 1.5}]
    )
    def test_impossible_arguments_are_named(self, bad):
        with pytest.raises(pglmm.InputError, match=next(iter(bad))):
            pglmm.sim_data(**{"n": 50, "ptot": 3, "pnonzero": 1, "nstudies": 5} | bad)

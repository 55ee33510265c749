"""Terms are the unit of selection, so no answer depends on how they are coded."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pglmm
from pglmm import PriorControl, SelectControl
from pglmm._formula.terms import unordered

ROWS, GROUPS = 360, 18
NOISE = ["n1", "n2", "n3", "n4"]
WITH_NOISE = " + ".join(NOISE)
FAMILY_OF = {"y": "gaussian", "yes": "binomial", "count": "poisson"}
Y_ORIGIN, Y_UNIT = 1000.0, 3.0


def table(seed=1):
    """x is curved, w waves, f matters, and z acts by h. x and f have slopes; k does nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.normal(size=ROWS) for name in ["x", "z", "w", "e", *NOISE]})
    for name, levels in {"f": "abc", "h": "pq", "k": "rstu"}.items():
        data[name] = rng.choice(list(levels), ROWS)
    data["g"], data["site"] = np.arange(ROWS) % GROUPS, rng.integers(8, size=ROWS)
    own = rng.normal(size=(GROUPS, 3))
    own = (own - own.mean(axis=0))[data.g]
    eta = 0.7 * own[:, 0] + (0.8 + 0.8 * own[:, 1]) * data.x + 0.5 * data.x**2 + np.sin(2 * data.w)
    eta += 1.5 * (data.f == "a") + 1.5 * own[:, 2] * (data.f == "b") + data.z * (data.h == "p")
    return data.assign(
        y=eta + data.e,
        yes=1 * (rng.logistic(size=ROWS) < eta - 1),
        count=rng.poisson(np.exp(eta / 3)),
        time=rng.exponential(np.exp(-eta / 2)),
        died=1 * (rng.random(ROWS) < 0.8),
        weight=rng.uniform(0.5, 2, ROWS),
        exposure=rng.normal(0, 0.2, ROWS),
        gappy=np.where((data.f == "a") & (data.k == "r"), "s", data.k),
        rare=np.where(data.index < 2, "b", data.k),
        total=data.x + data.z,
        arm=data.g % 3 == 0,
        u=own[:, 1],
    )


DATA = table()


def recoded(data, seed=2):
    """The same facts, with other origins, units, signs and reference levels."""
    rng, data = np.random.default_rng(seed), data.copy()
    for name in ["x", "z", "w", "total", *NOISE]:
        unit = rng.choice([-1, 1]) * 10 ** rng.uniform(-4, 4)
        data[name] = (data[name] + rng.uniform(100, 2000)) * unit
    for name in ["f", "h", "k", "gappy", "rare"]:
        data[name] = pd.Categorical(data[name], np.roll(np.unique(data[name]), 1))
    return data.assign(y=Y_ORIGIN + Y_UNIT * data.y)


def select(formula, data=DATA, **options):
    defaults = {"engine": "laplace", "seed": 1, "tuning_options": SelectControl(nlambda=3)}
    response = formula.split(" ~")[0]
    if response.startswith("Surv"):
        return pglmm.phmm_pen(formula, data, **defaults | options)
    return pglmm.glmm_pen(formula, data, FAMILY_OF.get(response, "gaussian"), **defaults | options)


def terms(fit):
    return tuple({unordered(name) for name in names} for names in fit.selected(terms=True))


def backwards(right):
    """The terms of a sum, and the factors of each product, in the opposite order."""
    parts = [part.split(" * ")[::-1] for part in right.split(" + ")]
    return " + ".join(" * ".join(part) for part in parts[::-1])


RICH = "x + I(x^2) + f + h * z + ns(w, 4) + poly(n1, 2) + k + n2"
# name -> response, fixed terms, slopes by g, other bars, options
MODELS = {
    "unstructured": ("y", RICH, "x + f + z", "", {}),
    "binary": ("yes", "x + I(x^2) + f * z + bs(w, df=4) + n1", "x + h", "", {}),
    "mcecm": ("y", RICH, "x + f + z", "", {"engine": "mcecm"}),
    "ten slopes": ("y", RICH, "x * h + I(x^2) + f + k + poly(w, 2)", "", {}),
    "independent": ("y", RICH, "x + f", "", {"covar": "independent", "hierarchy": True}),
    "no intercept": ("y", "0 + f + x + I(x^2) + n1 * z", "x", "", {}),
    "nested terms": ("y", "h/z + f/k + x", "x", "", {}),
    "rare level": ("y", "f + rare * x", "x", "", {}),
    "dependent": ("y", "x + z + total + f + w + ns(w, 4)", "x", "", {}),
    "crossed": ("y", "x + f + h * z", "x + f", " + (z | site)", {"weights": "weight"}),
    "nested groups": ("count", "x + f + h * z", "x", " + (1 | g:h)", {"offset": "exposure"}),
    "survival": ("Surv(time, died)", "x + I(x^2) + f + h * z", "x", "", {}),
}


def assert_same_answer(one, other, is_gaussian, tolerance=1e-3):
    assert terms(one) == terms(other)
    first, second = (fit.evidence().rename(unordered).sort_index() for fit in (one, other))
    assert_allclose(first, second, atol=0.1)
    first, second = one.fitted(fixed_only=False), other.fitted(fixed_only=False)
    second = (second - Y_ORIGIN) / Y_UNIT if is_gaussian else second
    if one.formula().startswith("Surv"):  # a log hazard is relative to the covariates' origin
        first, second = first - first.mean(), second - second.mean()
    assert_allclose(first, second, atol=tolerance)


class TestCoding:
    @pytest.mark.parametrize("name", MODELS)
    def test_origins_units_references_and_order_change_nothing(self, name):
        response, fixed, slopes, bars, options = MODELS[name]
        one = select(f"{response} ~ {fixed} + ({slopes} | g){bars}", **options)
        formula = f"{response} ~ {backwards(fixed)} + ({backwards(slopes)} | g){bars}"
        assert terms(one)[0]
        assert_same_answer(one, select(formula, recoded(DATA), **options), response == "y", 0.01)

    def test_under_sampling_they_change_only_the_monte_carlo_error(self):
        optim = pglmm.OptimControl(nmc_report=500)
        one, other = (
            select("count ~ x * f + (x | g)", data, engine="mcecm", optim_options=optim)
            for data in (DATA, recoded(DATA))
        )
        assert_same_answer(one, other, False, 0.05)

    @pytest.mark.parametrize(
        "fixed", ["f * gappy + x", "f:k + x"], ids=["empty cell", "no margins"]
    )
    def test_nor_does_it_matter_which_needless_column_goes(self, fixed):
        fits = []
        for data in (DATA, recoded(DATA)):
            with pytest.warns(pglmm.DataWarning, match="Dropped as"):
                fits.append(select(f"y ~ {fixed} + (x | g)", data))
        assert_same_answer(*fits, True)

    def test_without_an_intercept_the_factor_that_stands_in_for_it_always_stays(self):
        data = DATA.assign(y=DATA.y + 1e6)
        means = select(f"y ~ 0 + x + k + {WITH_NOISE} + (x | g)", data)
        contrasts = select(f"y ~ x + k + {WITH_NOISE} + (x | g)", data, fixef_no_pen="k")
        assert np.isnan(means.evidence().loc["k", "fixed"])
        assert_allclose(means.fitted() - 1e6, contrasts.fitted() - 1e6, atol=1e-3)


@cache
def one_cell(**options):
    """A single level of k matters, and the product of x and z but neither alone."""
    data = DATA.assign(v=2.0 * (DATA.k == "t") + DATA.x * DATA.z + DATA.w**2 + DATA.e)
    formula = f"v ~ k + x * z + w + I(w^2) + {WITH_NOISE} + n1:n2 + n3:n4 + (1 | g)"
    return select(formula, data, prior=PriorControl(expected_terms=2), **options)


class TestUnits:
    def test_terms_enter_whole_and_bring_their_margins(self):
        expected = ["k[T.s]", "k[T.t]", "k[T.u]", "x", "z", "w", "I(w^2)", "x:z"]
        assert one_cell().selected().fixed == expected

    def test_group_factors_false_selects_single_columns(self):
        expected = ["k[T.t]", "x", "z", "w", "I(w^2)", "x:z"]
        assert one_cell(group_factors=False).selected().fixed == expected

    def test_heredity_false_leaves_the_margins_out(self):
        assert one_cell(heredity=False).selected(terms=True).fixed == ["k", "I(w^2)", "x:z"]

    @pytest.mark.parametrize(
        ("options", "expected"),
        [
            ({}, ["x", "z", "f[T.b]", "f[T.c]", "x:z"]),
            ({"group_factors": False, "heredity": False}, ["f[T.b]", "x:z"]),
        ],
        ids=["terms", "columns"],
    )
    def test_slopes_follow_the_same_rules(self, options, expected):
        response = DATA.u * DATA.x * DATA.z + 3 * np.cos(DATA.g) * (DATA.f == "b") + DATA.e
        fit = select("v ~ 1 + (x * z + f + n1 | g)", DATA.assign(v=response), **options)
        assert fit.selected().random == expected

    def test_a_covariate_that_is_constant_within_groups_is_offered_no_slope(self):
        data = DATA.assign(v=3 * DATA.u * DATA.arm + DATA.e)
        fit = select("v ~ arm + (arm | g)", data)
        assert fit.selected().random == [] and np.isnan(fit.evidence().loc["arm", "random"])
        assert select("v ~ arm + (0 + I(1 * arm) | g)", data).selected().random == ["I(1 * arm)"]


class TestWhatMustStay:
    LONE = DATA.assign(v=DATA.u * DATA.x + DATA.z + DATA.e)  # x's slope has mean zero

    @pytest.mark.parametrize("term", ["x", "scale(x)", "ns(x, 3)"])
    def test_hierarchy_keeps_the_fixed_term_of_a_slope_with_mean_zero(self, term):
        formula = f"v ~ {term} + z + {WITH_NOISE} + (x | g)"
        fixed, random = terms(select(formula, self.LONE, hierarchy=True))
        assert term in fixed and random == {"x"}

    def test_otherwise_such_a_slope_can_stand_alone(self):
        formula = f"v ~ x + z + {WITH_NOISE} + (x | g)"
        fit = select(formula, self.LONE, prior=PriorControl(expected_terms=0.01))
        assert terms(fit) == ({"z"}, {"x"})

    def test_exempt_terms_stay_whole_with_their_margins_and_are_not_shrunk(self):
        fit = select("e ~ n1 * k + n2 + (1 | g)", fixef_no_pen="k:n1")
        assert terms(fit)[0] == {"n1", "k", "k:n1"}
        assert fit.evidence()["fixed"].dropna().index.tolist() == ["n2"]
        assert (fit.path().fixef.drop(columns="n2") != 0).all(axis=None)
        plain = pglmm.glmm("e ~ n1 * k + (1 | g)", DATA, "gaussian")
        assert_allclose(fit.fitted(), plain.fitted(), atol=0.01)

    @pytest.mark.parametrize("hierarchy", [False, True])
    def test_an_exempt_slope_stays_and_under_hierarchy_so_does_its_fixed_effect(self, hierarchy):
        formula = f"v ~ z + {WITH_NOISE} + (x + n1 + n2 | g)"
        fit = select(formula, self.LONE, ranef_no_pen="n1", hierarchy=hierarchy)
        assert terms(fit)[1] == {"x", "n1"}
        assert fit.evidence().loc["n1"].isna().tolist() == [hierarchy, True]
        assert "n1" in terms(fit)[0] or not hierarchy


class TestPrior:
    FORMULA = f"y ~ x + f + {WITH_NOISE} + (x + n1 | g)"

    @pytest.mark.parametrize(
        ("field", "column"), [("effect_scale", "fixed"), ("slope_scale", "random")]
    )
    def test_a_wider_prior_counts_more_against_an_effect_that_is_absent(self, field, column):
        narrow, wide = (
            select(self.FORMULA, prior=PriorControl(**{field: scale})).evidence().loc["n1", column]
            for scale in (1, 30)
        )
        assert wide < narrow - 2

    def test_expecting_more_terms_keeps_more(self):
        few, many = (
            terms(select(self.FORMULA, prior=PriorControl(expected_terms=count)))[0]
            for count in (0.5, 5.99)
        )
        assert few == {"x", "f"} and many == {"x", "f", *NOISE}

    @pytest.mark.parametrize("field", ["effect_scale", "slope_scale", "expected_terms"])
    @pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "wide"])
    def test_an_impossible_value_is_refused(self, field, value):
        with pytest.raises(pglmm.InputError, match=field):
            PriorControl(**{field: value})

    def test_a_prior_that_cannot_act_is_refused(self):
        with pytest.raises(pglmm.InputError, match=r"expected_terms is 6.*terms, 6"):
            select(self.FORMULA, prior=PriorControl(expected_terms=6))
        with pytest.raises(pglmm.InputError, match="only for bic_option='evidence'"):
            select(
                self.FORMULA, prior=PriorControl(), tuning_options=SelectControl(bic_option="BIC")
            )


def assert_is_glmm_of_its_terms(fit, data=DATA, slopes=None):
    response, (fixed, random) = fit.formula().split(" ~")[0], fit.selected(terms=True)
    formula = f"{response} ~ {' + '.join(fixed)} + ({slopes or ' + '.join(['1', *random])} | g)"
    plain = pglmm.glmm(formula, data, FAMILY_OF.get(response, "gaussian"), engine="laplace")
    assert fit.log_lik() == pytest.approx(plain.log_lik(), abs=1e-3)
    assert fit.aic() == pytest.approx(plain.aic(), abs=2e-3)
    assert fit.conf_int().index.tolist() == plain.conf_int().index.tolist()
    errors = np.sqrt(np.diag(plain.vcov()))[:, None]
    assert_allclose((fit.conf_int() - plain.conf_int()) / errors, 0, atol=0.03)


class TestRefit:
    # Centred on their means, x and z have no effects of their own for a path to find.
    PRODUCT = DATA.assign(v=(DATA.x - DATA.x.mean()) * (DATA.z - DATA.z.mean()) + DATA.e / 2)
    PRODUCT_FORMULA = f"v ~ x * z + {WITH_NOISE} + (1 | g)"

    @pytest.mark.parametrize(
        "formula", [f"y ~ {RICH} + (x + f + z | g)", "count ~ x + I(x^2) + f * h + n1 + (x | g)"]
    )
    def test_it_is_the_plain_fit_of_the_selected_terms(self, formula):
        data = DATA.assign(x=DATA.x + 5)
        assert_is_glmm_of_its_terms(select(formula, data).refit(), data)

    def test_it_frees_the_margins_that_a_penalty_held_at_zero(self):
        control = SelectControl(lambda0_seq=[0.4])
        fit = select(self.PRODUCT_FORMULA, self.PRODUCT, heredity=True, tuning_options=control)
        assert fit.selected().fixed == ["x", "z", "x:z"]
        assert_is_glmm_of_its_terms(fit.refit(), self.PRODUCT)

    @pytest.mark.parametrize("refit", ["hybrid", "threshold", None])
    def test_so_does_each_refit_of_the_group_lasso(self, refit):
        fit = pglmm.glmm_lasso(
            self.PRODUCT_FORMULA, self.PRODUCT, "gaussian",
            group_factors=True, lambdas=0.4, refit=refit,
        )  # fmt: skip
        assert fit.selected().fixed == ["x", "z", "x:z"]
        assert_is_glmm_of_its_terms(fit.refit(), self.PRODUCT)

    def test_separation_is_blamed_on_the_level_that_causes_it(self):
        data = DATA.assign(yes=DATA.yes * (DATA.k != "s"))
        fit = select("yes ~ k + x + (1 | g)", data)
        assert np.abs(fit.fixef()).max() < 10
        with pytest.warns(pglmm.DataWarning, match=r"along 'k\[T.s\]', so"):
            fit.refit()


class TestGroupLasso:
    @pytest.mark.parametrize("options", [{}, {"penalty": "MCP"}, {"refit": "threshold"}], ids=str)
    def test_the_coding_changes_neither_the_path_nor_the_fit(self, options):
        one, other = (
            pglmm.glmm_lasso(
                f"y ~ {fixed} + (1 | g)", data, "gaussian",
                group_factors=True, nlambda=8, lambda_min=0.05, **options,
            )
            for fixed, data in ((RICH, DATA), (backwards(RICH), recoded(DATA)))
        )  # fmt: skip
        assert {"f", "h:z"} <= terms(one)[0] and terms(one) == terms(other)
        assert one.results_all["df"].tolist() == other.results_all["df"].tolist()
        assert_allclose(one.fitted(), (other.fitted() - Y_ORIGIN) / Y_UNIT, atol=1e-3)

    def test_a_factor_spends_its_degrees_of_freedom_as_its_shrinkage_fades(self):
        data = DATA.assign(v=np.sin(DATA.site) + DATA.e)
        fit = pglmm.glmm_lasso(
            "v ~ factor(site) + (1 | g)", data, "gaussian",
            group_factors=True, nlambda=12, lambda_min=0.01, refit=None,
        )  # fmt: skip
        shares = np.linalg.norm(fit.path().fixef.iloc[1:, 1:], axis=1)
        spent = fit.results_all["df"].iloc[1:] - fit.results_all["df"].iloc[0]
        assert_allclose(spent, 1 + 6 * shares / shares[-1], atol=0.6)


class TestReleasedPrograms:
    FORMULA = "y ~ x + f + (x | g)"
    CRITERIA = ("BIC", "BICh", "BICNgrp", "BICq")

    def test_a_default_fit_has_every_column_and_criterion(self):
        fit = pglmm.glmm_pen(self.FORMULA, DATA, "gaussian", seed=1)
        results = fit.results_all
        released = ["stage", "lambda0", "lambda1", "n_fixed", "n_random", "df", "log_lik"]
        released += [*self.CRITERIA, "AIC", "criterion", "converged", "iterations", "chosen"]
        assert results.columns[: len(released)].tolist() == released
        assert np.isfinite(results[released].to_numpy(float)).all()
        (chosen,) = results.index[results["chosen"]]
        assert fit.bic().to_dict() == results.loc[chosen, list(self.CRITERIA)].to_dict()

    def test_bicq_posterior_implies_bicq(self, tmp_path):
        fit = select(self.FORMULA, engine="mcecm", bicq_posterior=tmp_path / "draws")
        assert fit.results_all["criterion"].equals(fit.results_all["BICq"])

    @pytest.mark.parametrize(
        ("sequence", "options", "criterion"),
        [
            ("lambda0_seq", {"engine": "mcecm"}, "BICq"),
            ("lambda1_seq", {"engine": "mcecm", "hierarchy": True}, "BICh"),
            ("lambda1_seq", {"engine": "laplace"}, "BICh"),
        ],
    )
    def test_own_penalties_keep_their_criterion(self, sequence, options, criterion):
        control = SelectControl(nlambda=3, **{sequence: [0.05, 0.3]})
        fit = select(self.FORMULA, tuning_options=control, **options)
        assert fit.results_all["criterion"].equals(fit.results_all[criterion])
        with pytest.raises(pglmm.InputError, match="no evidence"):
            fit.evidence()

    def test_own_penalties_can_ask_for_the_evidence(self):
        control = SelectControl(lambda0_seq=[50.0], lambda1_seq=[50.0], bic_option="evidence")
        assert terms(select(self.FORMULA, tuning_options=control)) == ({"x", "f"}, {"x"})

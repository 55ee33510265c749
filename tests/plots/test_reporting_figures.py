"""What the figures of effects and checks show, read back from their artists."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import rdataset

import pglmm


@pytest.fixture(scope="module")
def sleep():
    data = rdataset("lme4/sleepstudy")
    return pglmm.glmm("Reaction ~ Days + (Days | Subject)", data, "gaussian", seed=1)


@pytest.mark.parametrize("terms", ["urban + livch", "age", "urban * livch"])
def test_an_axis_of_ratios_labels_one(terms):
    fit = pglmm.glmm(f"use ~ {terms} + (1 | district)", rdataset("mlmRev/Contraception"), seed=1)
    assert np.isclose(fit.plot_coefficients(exponentiate=True).axes[0].get_xticks(), 1).any()


def test_a_forest_plot_names_an_interaction_in_full():
    formula = "total.fruits ~ factor(nutrient) * amd + (1 | gen)"
    fit = pglmm.glmm(formula, rdataset("lme4/Arabidopsis"), "negative_binomial", seed=1)
    labels = [each.get_text() for each in fit.plot_coefficients().axes[0].get_yticklabels()]
    assert labels == list(fit.fixef().index[1:])


def test_a_curve_marks_the_data_beneath_it(sleep):
    axes = sleep.plot_effect("Days", at={"Days": [2, 5.5]}).axes[0]
    assert [each[0, 0] for each in axes.collections[-1].get_segments()] == [2, 3, 4, 5]
    assert axes.get_ylim()[0] > 200


def test_a_gaussian_dispersion_is_relative_to_the_residual_variance(sleep):
    (axes,) = (each for each in sleep.plot_checks().axes if "Dispersion" in each.get_title())
    assert_allclose(axes.lines[0].get_xdata(), 1, atol=0.2)


def test_the_mean_of_binomial_totals_is_named_a_probability_of_success():
    formula = "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
    fit = pglmm.glmm(formula, rdataset("lme4/cbpp"), seed=1)
    assert fit.plot_effect("period").axes[0].get_ylabel() == "Probability of a success"

"""Fits by lme4 1.1-31 and glmmTMB 1.1.5, each beside the R call that gave it.

Fixed effects and their errors stand in R's column order. R names the blocks of `||` as g, g.1 and
so on. A fit is `exact` if it is Gaussian, or by quadrature. `log_lik` has all its constants, which
lme4 leaves out under quadrature.
"""

R_FITS = {
    "cbpp_cloglog": {
        "data": "lme4/cbpp",
        "call": (
            "glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), "
            'cbpp, binomial("cloglog"))'
        ),
        "fixef": [-1.5320956, -0.9129903, -1.0311047, -1.4794199],
        "se": [0.2106549, 0.2840285, 0.3055171, 0.4083373],
        "covariance": {"herd": [[0.3432769]]},
        "log_lik": -91.758002,
        "exact": False,
    },
    "cbpp_laplace": {
        "data": "lme4/cbpp",
        "call": (
            "glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, "
            "binomial)"
        ),
        "fixef": [-1.3983316, -0.9919238, -1.1282143, -1.5797501],
        "se": [0.2312121, 0.3031499, 0.3228294, 0.422049],
        "covariance": {"herd": [[0.4122465]]},
        "log_lik": -92.0265664,
        "exact": False,
    },
    "cbpp_probit": {
        "data": "lme4/cbpp",
        "call": (
            "glmmTMB(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), "
            'cbpp, binomial("probit"))'
        ),
        "fixef": [-0.83185, -0.5265963, -0.6150716, -0.7979442],
        "se": [0.1259838, 0.1602522, 0.1691409, 0.2044313],
        "covariance": {"herd": [[0.1146733]]},
        "log_lik": -92.5833377,
        "exact": False,
    },
    "cbpp_quadrature": {
        "data": "lme4/cbpp",
        "call": (
            "glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, "
            "binomial, nAGQ = 25)"
        ),
        "fixef": [-1.3992305, -0.9914037, -1.1278195, -1.5794707],
        "se": [0.2335116, 0.3067679, 0.3267683, 0.4275944],
        "covariance": {"herd": [[0.4192802]]},
        "log_lik": -91.983369,
        "exact": True,
    },
    "contraception_quadrature": {
        "data": "mlmRev/Contraception",
        "call": (
            "glmer(use ~ age + I(age^2) + urban + livch + (1 | district), Contraception, "
            "binomial, nAGQ = 25)"
        ),
        "fixef": [-1.0354204, 0.0035328, -0.0045632, 0.6967067, 0.8151491, 0.916523, 0.9153622],
        "se": [0.1761016, 0.0092871, 0.0007303, 0.1209567, 0.1633518, 0.1865069, 0.1874895],
        "covariance": {"district": [[0.2290929]]},
        "log_lik": -1186.2294425,
        "exact": True,
    },
    "contraception_slope_laplace": {
        "data": "mlmRev/Contraception",
        "call": "glmer(use ~ age + urban + livch + (urban | district), Contraception, binomial)",
        "fixef": [-1.7116623, -0.0265177, 0.815202, 1.1255654, 1.3681788, 1.3546401],
        "se": [0.1596142, 0.0080006, 0.1697113, 0.159893, 0.1768403, 0.1823992],
        "covariance": {"district": [[0.3811455, -0.394781], [-0.394781, 0.6417884]]},
        "log_lik": -1199.5084176,
        "exact": False,
    },
    "dyestuff2_zero_variance": {
        "data": "lme4/Dyestuff2",
        "call": "lmer(Yield ~ 1 + (1 | Batch), Dyestuff2, REML = FALSE)",
        "fixef": [5.6656],
        "se": [0.6669857],
        "covariance": {"Batch": [[0]]},
        "log_lik": -81.4365183,
        "dispersion": 13.3461,
        "exact": True,
    },
    "epil_laplace": {
        "data": "MASS/epil",
        "call": "glmer(y ~ lbase * trt + lage + V4 + (1 | subject), epil, poisson)",
        "fixef": [1.8329198, 0.8833907, -0.3341244, 0.4808266, -0.1597697, 0.3387833],
        "se": [0.105096, 0.1306529, 0.1473164, 0.3455905, 0.0543107, 0.2023234],
        "covariance": {"subject": [[0.2511025]]},
        "log_lik": -665.4747905,
        "exact": False,
    },
    "epil_negbin": {
        "data": "MASS/epil",
        "call": "glmmTMB(y ~ lbase * trt + lage + V4 + (1 | subject), epil, nbinom2)",
        "fixef": [1.8406861, 0.8836809, -0.3346211, 0.4798021, -0.1173115, 0.3380498],
        "se": [0.1065369, 0.1303831, 0.1472318, 0.3454317, 0.0871168, 0.202005],
        "covariance": {"subject": [[0.2153009]]},
        "log_lik": -624.9571193,
        "dispersion": 7.4180967,
        "exact": False,
    },
    "epil_quadrature": {
        "data": "MASS/epil",
        "call": "glmer(y ~ lbase * trt + lage + V4 + (1 | subject), epil, poisson, nAGQ = 25)",
        "fixef": [1.8327643, 0.8834054, -0.3342559, 0.4805681, -0.1597696, 0.3387841],
        "se": [0.1055022, 0.1311373, 0.1479472, 0.3470372, 0.0545837, 0.2031944],
        "covariance": {"subject": [[0.2523935]]},
        "log_lik": -665.4065691,
        "exact": True,
    },
    "grouseticks_three_factors": {
        "data": "lme4/grouseticks",
        "call": (
            "glmer(TICKS ~ factor(YEAR) + I(cHEIGHT/100) + (1 | BROOD) + (1 | INDEX) + (1 "
            "| LOCATION), grouseticks, poisson)"
        ),
        "fixef": [0.3727874, 1.1804062, -0.978688, -2.3760414],
        "se": [0.1963636, 0.23812, 0.2627727, 0.3438241],
        "covariance": {"INDEX": [[0.2932313]], "BROOD": [[0.5625465]], "LOCATION": [[0.2795451]]},
        "log_lik": -890.2713535,
        "exact": False,
    },
    "ohio_laplace": {
        "data": "geepack/ohio",
        "call": "glmer(resp ~ age + smoke + (1 | id), ohio, binomial)",
        "fixef": [-3.3739609, -0.1767657, 0.4147823],
        "se": [0.2749347, 0.0679662, 0.2870181],
        "covariance": {"id": [[5.4905077]]},
        "log_lik": -794.9395888,
        "exact": False,
    },
    "ohio_quadrature": {
        "data": "geepack/ohio",
        "call": "glmer(resp ~ age + smoke + (1 | id), ohio, binomial, nAGQ = 25)",
        "fixef": [-3.1015271, -0.1756277, 0.3985641],
        "se": [0.2190461, 0.0676778, 0.2730855],
        "covariance": {"id": [[4.6868455]]},
        "log_lik": -797.648757,
        "exact": True,
    },
    "pastes_nested": {
        "data": "lme4/Pastes",
        "call": "lmer(strength ~ 1 + (1 | batch/cask), Pastes, REML = FALSE)",
        "fixef": [60.0533333],
        "se": [0.6421359],
        "covariance": {"cask:batch": [[8.4336168]], "batch": [[1.1991791]]},
        "log_lik": -123.9972329,
        "dispersion": 0.678002,
        "exact": True,
    },
    "penicillin_crossed": {
        "data": "lme4/Penicillin",
        "call": "lmer(diameter ~ 1 + (1 | plate) + (1 | sample), Penicillin, REML = FALSE)",
        "fixef": [22.9722222],
        "se": [0.7445963],
        "covariance": {"plate": [[0.7149929]], "sample": [[3.1351923]]},
        "log_lik": -166.0941743,
        "dispersion": 0.302425,
        "exact": True,
    },
    "sleepstudy_independent": {
        "data": "lme4/sleepstudy",
        "call": "lmer(Reaction ~ Days + (Days || Subject), sleepstudy, REML = FALSE)",
        "fixef": [251.4051048, 10.467286],
        "se": [6.7077375, 1.5193054],
        "covariance": {"Subject": [[584.2656605]], "Subject.1": [[33.6326481]]},
        "log_lik": -876.0016276,
        "dispersion": 653.115423,
        "exact": True,
    },
    "sleepstudy_slope": {
        "data": "lme4/sleepstudy",
        "call": "lmer(Reaction ~ Days + (Days | Subject), sleepstudy, REML = FALSE)",
        "fixef": [251.4051048, 10.467286],
        "se": [6.6321227, 1.5022302],
        "covariance": {"Subject": [[565.4769661, 11.0551224], [11.0551224, 32.6817852]]},
        "log_lik": -875.9696722,
        "dispersion": 654.945704,
        "exact": True,
    },
    "verbagg_crossed": {
        "data": "lme4/VerbAgg",
        "call": (
            "glmer(r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), VerbAgg, binomial)"
        ),
        "fixef": [0.1992668, 0.0574094, 0.3206087, -1.0586559, -2.1050657, -1.0552774],
        "se": [0.4055934, 0.0167895, 0.191573, 0.2570173, 0.2589994, 0.2105051],
        "covariance": {"id": [[1.7943567]], "item": [[0.245269]]},
        "log_lik": -4075.7002451,
        "exact": False,
    },
}

"""`glmm_pen` as scikit-learn estimators."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

try:
    from sklearn.base import ClassifierMixin, RegressorMixin
    from sklearn.metrics import accuracy_score, r2_score
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import validate_data  # noqa: F401  (new in 1.6)
except ImportError as error:
    raise ImportError(
        "pglmm.sklearn needs scikit-learn 1.6 or later. Install it with: pip install "
        "'scikit-learn>=1.6', or install pglmm with its extra, 'pglmm[sklearn]'."
    ) from error

from pglmm._api.fit import result_of
from pglmm._errors import InputError
from pglmm._estimator import GLMMEstimator
from pglmm._families import Family, inflation_of, likelihood_of
from pglmm._options import PriorControl
from pglmm._types import Array, Seed

if TYPE_CHECKING:
    from sklearn.utils import Tags

__all__ = ["GLMMClassifier", "GLMMRegressor"]


class GLMMClassifier(ClassifierMixin, GLMMEstimator):
    """A penalised binomial mixed model for two classes, with an intercept for each group.

    With ``sklearn.set_config(enable_metadata_routing=True)``, `groups` reaches `fit`, the
    predictions and `score` with no request to set.

    Parameters
    ----------
    random_slopes : "all", or list of int or str, optional
        The features, by position or name, that are candidates for a slope that varies by group.
    family : "binomial" or Binomial
    penalty, alpha, covar, engine, group_factors, heredity, prior
        As in `pglmm.glmm_pen`. Each feature is a term of its own, even a factor's dummy.
    lambda0, lambda1 : float, optional
        The penalties on the fixed effects and on the slopes. Without either, the evidence chooses
        the model.
    options : dict, optional
        Its arguments `gamma_penalty`, `fixef_no_pen`, `ranef_no_pen`, `hierarchy`,
        `tuning_options`, `optim_options`, `adapt_rw_options` and `r_estimation`. `fixef_no_pen`
        and `ranef_no_pen` also take positions. Features without names are ``x0``, ``x1``, ...,
        and to use such a name gives a `pglmm.DataWarning`.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The model is for the chance of the second.
    coef_ : ndarray of shape (1, n_features)
        The fixed effects, with exact zeros for those that were dropped.
    intercept_ : ndarray of shape (1,)
    fit_ : pglmm.Fit
        For the summary, the evidence, the random effects and the plots.

    Examples
    --------
    >>> import pglmm
    >>> data = pglmm.sim_data(n=400, ptot=3, pnonzero=1, nstudies=8, sd_raneff=0.3, seed=1)
    >>> X = data[["x1", "x2", "x3"]]
    >>> model = GLMMClassifier(engine="laplace").fit(X, data["y"], groups=data["group"])
    >>> model.fit_.selected().fixed, model.predict_proba(X, groups=data["group"]).shape
    (['x1'], (400, 2))
    """

    __metadata_request__predict_proba = {"groups": True}  # noqa: RUF012
    __metadata_request__decision_function = {"groups": True}  # noqa: RUF012

    def fit(self, X: Any, y: Any, groups: Any = None) -> "GLMMClassifier":
        """Select and fit. `groups` has a label for each row of `X`, which can be sparse.

        Without `groups` the model has no random effects, and a `pglmm.DataWarning` says so.
        """
        X, y = self._training_data(X, y)
        if likelihood_of(self.family).family != "binomial":
            raise InputError(f"family must be binomial, not {self.family!r}. Use GLMMRegressor.")
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(classes)} classes."
            )
        if len(classes) < 2:
            raise InputError("y has only one class, so there is nothing to model.")
        intercept, coef = self._fit(X, codes, groups)
        self.classes_, self.intercept_, self.coef_ = classes, np.array([intercept]), coef[None]
        return self

    def predict_proba(self, X: Any, groups: Any = None) -> Array:
        """Each class's chance, (n_samples, 2).

        A group that the fit has seen gets its random effects. For any other, and without `groups`,
        they are zero.
        """
        chance = self._predict(X, groups, "response")
        return np.column_stack([1 - chance, chance])

    def decision_function(self, X: Any, groups: Any = None) -> Array:
        """The linear predictor, less its value at even chances. `groups` as in `predict_proba`."""
        eta = self._predict(X, groups, "link")
        is_skewed = result_of(self.fit_).design.problem.likelihood.link == "cloglog"
        return eta - np.log(np.log(2)) * is_skewed

    def predict(self, X: Any, groups: Any = None) -> NDArray[Any]:
        """The likelier class. `groups` as in `predict_proba`."""
        is_second = self.decision_function(X, groups) > 0
        return self.classes_[is_second.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The accuracy of `predict`."""
        return float(accuracy_score(y, self.predict(X, groups), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


class GLMMRegressor(RegressorMixin, GLMMEstimator):
    """A penalised mixed model for measurements or counts, with an intercept for each group.

    Parameters
    ----------
    family : str or family object
        As in `glmm`, but not binomial or ordinal.
    random_slopes, penalty, alpha, lambda0, lambda1, covar, engine
        As in `GLMMClassifier`.
    group_factors, heredity, prior, options, random_state
        As in `GLMMClassifier`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The fixed effects, with exact zeros for those that were dropped.
    intercept_ : float
    fit_ : pglmm.Fit

    Examples
    --------
    >>> import pglmm
    >>> from sklearn.feature_selection import SelectFromModel
    >>> data = pglmm.sim_data(n=400, ptot=3, pnonzero=1, nstudies=8, sd_raneff=0.3,
    ...                       family="gaussian", seed=1)
    >>> selector = SelectFromModel(GLMMRegressor(engine="laplace"), threshold=1e-300)
    >>> selector.fit(data[["x1", "x2", "x3"]], data["y"], groups=data["group"]).get_support()
    array([ True, False, False])
    """

    def __init__(
        self,
        *,
        random_slopes: Any = None,
        family: Family = "gaussian",
        penalty: str = "MCP",
        alpha: float = 1.0,
        lambda0: float | None = None,
        lambda1: float | None = None,
        covar: str | None = None,
        engine: str = "auto",
        group_factors: bool | None = None,
        heredity: bool | None = None,
        prior: PriorControl | None = None,
        options: dict[str, Any] | None = None,
        random_state: Seed | np.integer | np.random.RandomState = None,
    ) -> None:
        super().__init__(
            random_slopes=random_slopes, family=family, penalty=penalty, alpha=alpha,
            lambda0=lambda0, lambda1=lambda1, covar=covar, engine=engine,
            group_factors=group_factors, heredity=heredity, prior=prior,
            options=options, random_state=random_state,
        )  # fmt: skip

    def fit(self, X: Any, y: Any, groups: Any = None) -> "GLMMRegressor":
        """Select and fit, as `GLMMClassifier.fit` does."""
        X, y = self._training_data(X, y, y_numeric=True)
        if likelihood_of(self.family).family == "binomial":
            raise InputError("The binomial family is for GLMMClassifier.")
        if likelihood_of(self.family).family == "ordinal" or inflation_of(self.family) not in (
            None,
            "~ 1",
        ):
            raise InputError(
                "An estimator takes no ordinal response, and no formula for the inflation. Use "
                "glmm_pen or glmm_lasso, with pglmm.cross_validate."
            )
        self.intercept_, self.coef_ = self._fit(X, y, groups)
        return self

    def predict(self, X: Any, groups: Any = None) -> Array:
        """The mean response. `groups` as in `GLMMClassifier.predict_proba`."""
        return self._predict(X, groups, "response")

    def score(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> float:
        """The R² of `predict`."""
        return float(r2_score(y, self.predict(X, groups), sample_weight=sample_weight))

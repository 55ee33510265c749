"""What the scikit-learn estimators share: from X, y and groups to a formula and its data."""

import inspect
import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
from sklearn.feature_selection import SelectFromModel
from sklearn.utils.validation import check_is_fitted, validate_data

from pglmm import _checks as check
from pglmm._api.fit import Fit
from pglmm._api.fitter import BUILDERS
from pglmm._api.joint import glmm_pen
from pglmm._data.encode import INTERCEPT
from pglmm._data.table import Columns, Variable, as_columns, as_variable
from pglmm._errors import DataWarning, InputError, suggestion, warn
from pglmm._families import Family
from pglmm._options import PriorControl, SelectControl
from pglmm._types import Array, Matrix, Seed

if TYPE_CHECKING:
    from sklearn.utils import Tags

_OPTIONS = (
    "gamma_penalty", "fixef_no_pen", "ranef_no_pen", "hierarchy", "tuning_options",
    "optim_options", "adapt_rw_options", "r_estimation",
)  # fmt: skip
_SHARED = ("family", "penalty", "alpha", "covar", "engine", "group_factors", "heredity", "prior")
_EXEMPT = ("fixef_no_pen", "ranef_no_pen")
_NAMELESS = (
    'To keep your own names through a Pipeline, call its set_output(transform="pandas"). Or give '
    "positions, which count from 0."
)
_ROUTING = (
    "Pass groups= to fit. Inside a Pipeline, a search or a cross-validation, also call "
    "sklearn.set_config(enable_metadata_routing=True): otherwise only the splitter gets them."
)


def _listed(features: object) -> list[object]:
    """One feature, or any collection of them, as a list."""
    if isinstance(features, Iterable) and not isinstance(features, str | np.ndarray):
        features = list(features)
    return [] if features is None else np.ravel(np.asarray(features, dtype=object)).tolist()


class GLMMEstimator(BaseEstimator):
    # To lose the groups is never what a user wants, so they are requested by default.
    __metadata_request__fit = {"groups": True}  # noqa: RUF012
    __metadata_request__predict = {"groups": True}  # noqa: RUF012
    __metadata_request__score = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        *,
        random_slopes: Any = None,
        family: Family = "binomial",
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
        self.random_slopes = random_slopes
        self.family = family
        self.penalty = penalty
        self.alpha = alpha
        self.lambda0 = lambda0
        self.lambda1 = lambda1
        self.covar = covar
        self.engine = engine
        self.group_factors = group_factors
        self.heredity = heredity
        self.prior = prior
        self.options = options
        self.random_state = random_state

    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "fit_")

    def _training_data(
        self, X: object, y: object, **rules: bool
    ) -> tuple[Matrix, NDArray[np.generic]]:
        self.__dict__.pop("fit_", None)  # if this fit fails, the last one must not predict
        return validate_data(self, X, y, accept_sparse="csc", ensure_min_samples=2, **rules)

    def _fit(
        self, X: Matrix, y: NDArray[np.generic], groups: ArrayLike | None
    ) -> tuple[float, Array]:
        """Set `fit_`, and return the intercept and the other fixed effects."""
        arguments, self._slopes = self._arguments(), self._slope_positions()
        self._has_groups = groups is not None
        self._warn_of_guessed_names()
        if groups is None and self._slopes:
            raise InputError(f"random_slopes needs groups, and fit was given none. {_ROUTING}")
        if groups is None:
            warn(
                "fit was given no groups, so this model has no random effects and takes its rows "
                f"as independent. {_ROUTING}",
                DataWarning,
            )
            formula, arguments["engine"] = "y ~ X", "laplace"
        else:
            formula = f"y ~ X + ({'Z' if self._slopes else '1'} | groups)"
        request = BUILDERS[glmm_pen](formula, self._data(X, groups) | {"y": y}, **arguments)
        request.model.need_bars = False
        self.fit_ = Fit(request.run())
        fixef = self.fit_.fixef()
        coef = fixef.reindex(self._names, fill_value=0.0).to_numpy().copy()
        self._warn_of_mean_threshold(coef)
        return float(fixef[INTERCEPT]), coef

    def _warn_of_guessed_names(self) -> None:
        """An earlier step of a pipeline drops the names, and the user's x1 is then not ours."""
        if hasattr(self, "feature_names_in_"):
            return
        options = self.options or {}
        given = {"random_slopes": self.random_slopes} | {key: options.get(key) for key in _EXEMPT}
        positions = {name: j for j, name in enumerate(self._names)}
        taken = [
            f"{each!r} in {key} as position {positions[each]} (column {positions[each] + 1})"
            for key, features in given.items()
            for each in _listed(features)
            if isinstance(each, str) and each in positions
        ]
        if taken:
            warn(
                f"X has no feature names, so they start at 'x0'. fit took {', '.join(taken)}. "
                f"{_NAMELESS}",
                DataWarning,
            )

    def _warn_of_mean_threshold(self, coef: Array) -> None:
        """SelectFromModel cuts at the mean size, unless it takes the estimator for a lasso.

        An estimator can neither change that nor is told of it, so this looks among the callers.
        """
        frame = inspect.currentframe()
        while (
            frame is not None and frame.f_code is not inspect.unwrap(SelectFromModel.fit).__code__
        ):
            frame = frame.f_back
        selector = None if frame is None else frame.f_locals["self"]
        if selector is None or getattr(selector, "estimator_", None) is not self:
            return
        is_default = selector.threshold is None and selector.importance_getter == "auto"
        if is_default and not np.array_equal(np.abs(coef) >= np.abs(coef).mean(), coef != 0):
            warn(
                "SelectFromModel's default threshold is the mean size of the effects, so it will "
                f"keep other features than the {np.count_nonzero(coef)} that this model selected. "
                "Give it threshold=1e-300 to keep exactly those.",
                DataWarning,
            )

    def _predict(self, X: object, groups: ArrayLike | None, kind: str) -> Array:
        check_is_fitted(self)
        matrix: Matrix = validate_data(self, X, accept_sparse="csc", reset=False)
        if groups is not None and not self._has_groups:
            raise InputError(f"This model was fitted without groups, so it has none. {_ROUTING}")
        predicted = self.fit_.predict(self._data(matrix, groups), kind, fixed_only=groups is None)
        return predicted.to_numpy().copy()

    def _arguments(self) -> dict[str, object]:
        """Those of `glmm_pen`, but for the formula and the data."""
        given = self.get_params(deep=False)
        options = {} if self.options is None else self.options
        if not isinstance(options, dict):
            raise InputError(f"options must be a dict or None, not {options!r}.")
        options = {check.choice("Each key of options", k, _OPTIONS): v for k, v in options.items()}
        for key in options.keys() & _EXEMPT:
            options[key] = [
                self._names[self._position(key, each)] if isinstance(each, numbers.Number) else each
                for each in _listed(options[key])
            ]
        control = check.options("tuning_options", options.get("tuning_options"), SelectControl)
        for name in ("lambda0", "lambda1"):
            if given[name] is None:
                continue
            if getattr(control, f"{name}_seq") is not None:
                raise InputError(f"Give {name} or tuning_options' {name}_seq, not both.")
            values = [check.number(name, given[name], 0, closed="low")]
            if name == "lambda0":
                control = replace(control, lambda0_seq=values)
            else:
                control = replace(control, lambda1_seq=values)
        seed = self.random_state
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**31 - 1))
        check.choice("engine", self.engine, ("auto", "mcecm", "laplace"))
        shared = {name: given[name] for name in _SHARED}
        fixed = {"tuning_options": control, "seed": seed, "missing": "raise", "progress": False}
        return options | shared | fixed

    @property
    def _names(self) -> list[str]:
        plain = (f"x{j}" for j in range(self.n_features_in_))
        return list(getattr(self, "feature_names_in_", plain))

    def _position(self, option: str, given: object) -> int:
        return check.integer(f"A position in {option}", given, 0, self.n_features_in_ - 1)

    def _slope_positions(self) -> list[int]:
        given, names = self.random_slopes, self._names
        if given is None:
            return []
        if isinstance(given, str) and given.casefold() == "all":
            return list(range(len(names)))
        positions, has_names = set(), hasattr(self, "feature_names_in_")
        for each in _listed(given):
            if isinstance(each, numbers.Number):
                positions.add(self._position("random_slopes", each))
            elif isinstance(each, str) and each in names:
                positions.add(names.index(each))
            else:
                raise InputError(
                    f"random_slopes names {each!r}, which is not a feature."
                    + (suggestion(each, names) if has_names else f" X has no names. {_NAMELESS}")
                )
        return sorted(positions)

    def _data(self, X: Matrix, groups: ArrayLike | None) -> dict[str, Variable]:
        """Rows are matched by position, as everywhere in scikit-learn."""
        values, names = as_columns("X", X).values, self._names
        data: dict[str, Variable] = {"X": Columns(values, tuple(names))}
        if self._slopes:
            data["Z"] = Columns(values[:, self._slopes], tuple(names[j] for j in self._slopes))
        if groups is not None:
            if np.shape(groups) != values.shape[:1]:
                raise InputError(
                    f"groups must be one label for each of the {values.shape[0]} rows, but has the "
                    f"shape {np.shape(groups)}. For several grouping factors, use pglmm.glmm_pen."
                )
            data["groups"] = as_variable("groups", groups)
        return data

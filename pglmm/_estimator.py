"""What the scikit-learn estimators share: from X, y and groups to a formula and its data."""

import numbers
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator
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
_ROUTING = (
    "Pass groups= to fit. Inside a Pipeline, a search or a cross-validation, also call "
    "sklearn.set_config(enable_metadata_routing=True): otherwise only the splitter gets them."
)


class _SparsePenalty(str):
    """A penalty's name that also equals "l1".

    SelectFromModel knows a model with exact zeros only by ``estimator.penalty == "l1"``. From any
    other it takes the effects above the mean size, and would lose the smaller selected ones.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and str(other) in (str(self), "l1")

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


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

    @property
    def penalty(self) -> str:
        given = self.__dict__["penalty"]
        return _SparsePenalty(given) if isinstance(given, str) else given

    @penalty.setter
    def penalty(self, given: str) -> None:
        self.__dict__["penalty"] = given

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, as they were given."""
        return super().get_params(deep) | {"penalty": self.__dict__["penalty"]}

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
        return float(fixef[INTERCEPT]), fixef.reindex(self._names, fill_value=0.0).to_numpy().copy()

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

    def _slope_positions(self) -> list[int]:
        given, names = self.random_slopes, self._names
        if given is None:
            return []
        if isinstance(given, str) and given.casefold() == "all":
            return list(range(len(names)))
        positions = set()
        for each in np.ravel(np.asarray(given, dtype=object)).tolist():
            if isinstance(each, numbers.Number):
                positions.add(check.integer("A position in random_slopes", each, 0, len(names) - 1))
            elif each in names:
                positions.add(names.index(each))
            else:
                raise InputError(
                    f"random_slopes names {each!r}, which is not a feature."
                    + suggestion(each, names)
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

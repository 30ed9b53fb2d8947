"""A fitted generalized linear model as plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link
from pearsoncorr.errors import warn
from pearsoncorr.files import StrPath, check_output, record_inputs, write_atomically
from pearsoncorr.formulas.terms import Terms
from pearsoncorr.models import storage, validation
from pearsoncorr.models.construction import build_fields_from_arrays
from pearsoncorr.models.convergence import build_convergence_warnings, build_infinite_theta_warnings
from pearsoncorr.models.record import ModelData, describe_event, describe_omitted, describe_size
from pearsoncorr.models.term_validation import validate_terms
from pearsoncorr.models.validation import build_level_warnings
from pearsoncorr.models.weights import build_weight_warnings, describe_weights, resolve_frequencies


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Model(ModelData):
    """An immutable, checked fit. Make one with `load`, `fit` or `Model.from_arrays`.

    Attributes
    ----------
    X : ndarray
        The model matrix, without aliased columns or rows that the fit left out.
    y, eta, weights, offset : ndarray
        The response, the linear predictor (with the offset), the prior weights and the offset.
    family : Family
    link : Link
    labels : pandas.Index
        The name of each row.
    coefficients, column_names : ndarray, tuple of str
        One for each column of `X`.
    aliased : tuple of str
        The names of the columns that were dropped.
    formula : str or None
    factors : mapping of str to pandas.Categorical
        The categorical predictors, for plots.
    outcomes : tuple of str
        The names of a binomial response's outcomes, if it has any: failure, and then the event.
    frequency_weights : bool or None
        Whether the weights of counts or proportions are numbers of identical cases, if known.
    weight_type : {"frequency", "sampling"} or None
        The meaning of the weights, if it was declared to `load` or `fit`, or by the source.
    positions : ndarray or None
        The position of each row in the data, from 0, if known.
    omitted : mapping of str to int
        How many rows the fit left out, by reason.
    converged : bool
        Whether the fitting program reported convergence.
    notes : tuple of str
        Warnings that arose while fitting or loading. `warnings` adds the model's own.
    provenance : mapping of str to str
    """

    def __post_init__(self) -> None:
        validation.check_model(self)
        object.__setattr__(self, "_frequencies", resolve_frequencies(self))
        self._freeze_arrays()

    @classmethod
    def from_arrays(
        cls,
        X: ArrayLike,
        y: ArrayLike,
        *,
        family: str | Family,
        link: str | Link | None = None,
        coefficients: ArrayLike | None = None,
        eta: ArrayLike | None = None,
        fitted: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        labels: ArrayLike | None = None,
        column_names: Sequence[str] | None = None,
    ) -> "Model":
        """Make a model from the arrays of a fit made elsewhere. R is not needed.

        Parameters
        ----------
        X : array_like, shape (n, p)
            The model matrix, with its intercept column. Aliased columns are dropped.
        y : array_like, shape (n,)
            A binomial one may also be boolean, categorical, text with two values, or two columns
            of successes and failures.
        family, link
            R's names, or objects. The link defaults to R's for the family. For
            ``"negative.binomial"``, θ is estimated at the given means.
        coefficients, eta, fitted : array_like
            The fit, as β̂, η̂ (with the offset) or μ̂. One is enough; more must agree.
        weights, offset : array_like, optional
            R's prior weights, and the offset. Rows of zero weight are left out.
        labels, column_names : optional
            By default those of a DataFrame `X`; otherwise rows are numbered from 0.

        Returns
        -------
        Model

        Notes
        -----
        Nothing is fitted here. A fit that is not at the likelihood's maximum gets a warning.

        Examples
        --------
        >>> import numpy as np
        >>> import pearsoncorr as pc
        >>> X = np.array([[1, 0], [1, 0], [1, 1], [1, 1]])
        >>> model = pc.Model.from_arrays(X, [1, 3, 4, 8], family="Gamma", fitted=[2, 2, 6, 6])
        >>> model.link.name, model.coefficients.round(3).tolist()
        ('inverse', [0.5, -0.333])
        """
        by_row = {"y": y, "eta": eta, "fitted": fitted, "weights": weights, "offset": offset}
        parts = build_fields_from_arrays(
            X, family, link, by_row, coefficients, labels, column_names
        )
        model = cls(**parts)
        warn(model.warnings)
        return record_inputs(model, X, y)

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        """The warnings from fitting or loading, followed by those of the model's own checks."""
        return tuple(chain(*self._warnings_by_category.values()))

    @cached_property
    def _warnings_by_category(self) -> dict[str, Sequence[str]]:
        unfinished = "separation" if self.separated_rows.any() else "poor convergence"
        return {
            "fitting or loading": self.notes,
            unfinished: build_convergence_warnings(self),
            "an infinite θ": build_infinite_theta_warnings(self),
            "rare or near-duplicate levels": list(build_level_warnings(self)),
            "the type of the weights": build_weight_warnings(self),
        }

    @cached_property
    def terms(self) -> Terms:
        """The formula as data, validated on first use against a sample of the fitted rows."""
        return validate_terms(self)

    def save(self, path: StrPath) -> None:
        """Write the portable .npz form, which `load` opens without R.

        It holds every row of the fit. To hand a model over without them, use `export`.
        """
        with write_atomically(check_output(path, self)) as temporary:
            write_portable_file(self, temporary)

    def describe(self) -> dict[str, str]:
        """Return the labelled lines at the top of every summary."""
        lines = {
            "Formula": self.formula,
            "Family": f"{self.family.label}, {self.link.name} link",
            "Event": describe_event(self.outcomes),
            "Size": describe_size(self.n, self.rank),
            "Weights": describe_weights(self),
            "Left out": describe_omitted(self),
            "Aliased": ", ".join(self.aliased),
        }
        return {name: text for name, text in lines.items() if text}

    def __repr__(self) -> str:
        return f"<Model {'; '.join(f'{k}: {v}' for k, v in self.describe().items())}>"

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_source_data": ()}  # R objects cannot leave their process.

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._freeze_arrays()

    def _freeze_arrays(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False


def write_portable_file(model: Model, path: Path) -> None:
    """As `Model.save`, in place, for a `path` that is already temporary."""
    storage.write_model(model, model.source_terms and model.terms, path)


def list_warning_categories(model: Model) -> list[str]:
    """Return the categories of the model's warnings, which contain no data values."""
    return [kind for kind, warnings in model._warnings_by_category.items() if warnings]

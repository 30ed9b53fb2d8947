"""`correct` and its result: the corrected Pearson residuals of one model."""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pearsoncorr.core import arrays
from pearsoncorr.core.arrays import Booleans, Floats, iter_blocks
from pearsoncorr.core.corrected import compute_corrected
from pearsoncorr.core.distributions import ExpandedResidual, TrueResidual
from pearsoncorr.core.expansion import MAX_LEVERAGE, Expansion, build_expansion, expand_single_case
from pearsoncorr.core.sandwich import SandwichCovariance
from pearsoncorr.core.studentized import can_studentize, studentize
from pearsoncorr.display.text import Summary, SummaryMixin
from pearsoncorr.errors import InputError, UnsupportedModelError, warn
from pearsoncorr.files import PLOT_SUFFIXES, StrPath, check_output, check_suffix, record_inputs
from pearsoncorr.models import row_matching
from pearsoncorr.models.clusters import Clusters
from pearsoncorr.models.model import Model
from pearsoncorr.models.weights import explain_invalid_counts, get_cases_per_row, get_units_per_row
from pearsoncorr.options import CorrectionMethod, Dispersion, check_dispersion, check_method
from pearsoncorr.residuals.coefficients import (
    build_coefficient_table,
    build_ratio_table,
    select_coefficient_columns,
    select_ratio_columns,
)
from pearsoncorr.residuals.fit_statistics import compute_fit_statistics
from pearsoncorr.residuals.qq_plot import build_qq_table, draw_corrected_qq
from pearsoncorr.residuals.reliability import (
    build_cluster_warnings,
    build_reliability_warnings,
    build_studentized_warnings,
    find_misleading_rows,
)
from pearsoncorr.residuals.simulation import Seed, resolve_seed
from pearsoncorr.sources.fitted_data import FittedData
from pearsoncorr.tables.writing import TABLE_SUFFIXES, to_columns, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_BLOCK_ROWS = 32_768


def correct(
    source: Any,
    *,
    name: str | None = None,
    dispersion: Dispersion = "pearson",
    method: CorrectionMethod = "first_order",
    studentized: bool = False,
    cluster: Any = None,
    data: Any = None,
) -> "Correction":
    r"""Correct a model's Pearson residuals to order 1/n.

    Parameters
    ----------
    source, name
        As in `load`.
    dispersion : {"pearson", "deviance", "ml"} or float
        How to estimate the dispersion (R's meaning: 1/φ in the paper), or its known value.
        The Poisson, binomial and negative binomial families have 1, unless a number is given.
    method : {"first_order", "resummed"}
        The paper's correction, or this project's resummation of it, which is closer to the true
        residual when leverages are high and is exact for a linear model.
    studentized : bool
        Add `Correction.studentized` to the table, and so to what is saved and joined.
    cluster : Series, array_like or str, optional
        Identifiers of the rows that belong together, such as a patient's visits. The robust
        columns of `coefficients` and `ratios` then allow for that. It is a column of the data, a
        value for each row that the fit used, or a column's name.
    data : pandas, polars, Arrow or R frame, optional
        The frame that was fitted, in which columns' names are looked up. Its rows are checked
        against the model's. By default it is the one that the fit has kept, as R's ``glm`` does.

    Returns
    -------
    Correction

    See Also
    --------
    diagnose : Whether the model fits, and which rows are outliers.

    Notes
    -----
    Fitting shrinks and skews the Pearson residual R = (y − μ̂)/√V(μ̂). The corrected residual
    R + ρ(R) has, to order 1/n, the distribution of the true residual ε = (y − μ)/√V(μ) [1]_.
    With f the density of ε, and θ(x) and v(x) the mean and variance of R − ε given ε = x,

    .. math:: ρ(x) = -θ(x) + \frac{v'(x) + v(x) f'(x) / f(x)}{2}

    Counts, proportions, Tweedie models with zeros and quasi families have no density. Their ρ is
    this project's own extension, which matches the mean, variance and skewness of ε, and not its
    distribution. It does little for a binary response. Judge a row by `Correction.studentized`.

    The adjusted residual is R standardised by its own mean and variance to that order [2]_.
    Where the expansion breaks down, `reliable` is false and `corrected` is the uncorrected
    Pearson residual. A warning names the rows in which that could mislead.

    References
    ----------
    .. [1] G. M. Cordeiro and A. B. Simas, "The distribution of Pearson residuals in generalized
       linear models", arXiv:0809.1856.
    .. [2] G. M. Cordeiro, "On Pearson's residuals in generalized linear models", Statistics &
       Probability Letters 66 (2004), 213-219.

    Examples
    --------
    >>> import pandas as pd
    >>> import pearsoncorr as pc
    >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
    >>> model = pc.fit("y ~ x", data, family="Gamma", link="log")
    >>> pc.correct(model).table[["leverage", "pearson", "corrected", "adjusted"]].round(2)
         leverage  pearson  corrected  adjusted
    row
    0         0.6     0.05       0.06      0.45
    1         0.3    -0.16      -0.19     -1.03
    2         0.2     0.23       0.25      1.31
    3         0.3    -0.16      -0.19     -1.04
    4         0.6     0.05       0.06      0.45
    """
    check_dispersion(dispersion)
    check_method(method)
    fitted = FittedData.load(source, name, data)
    result = Correction.from_model(
        fitted.model, dispersion, studentized, method=method, cluster=fitted.align_column(cluster)
    )
    warn(result._residual_warnings)
    return record_inputs(result, source, data, cluster)


@dataclass(frozen=True, eq=False, repr=False)
class Correction(SummaryMixin):
    """The result of `correct`.

    Wherever a method takes `rows`, that is a row's label, a list of labels, or None for all rows.
    Its `x` broadcasts against the chosen rows, which are the last axis.

    Attributes
    ----------
    model : Model
    dispersion, precision : float
    dispersion_option : str or float
        The value of the `dispersion` argument.
    method : str
    table : pandas.DataFrame
        The residuals, by row label.
    bias_beta, bias_eta, bias_mu : pandas.Series
        The order-1/n biases of β̂, η̂ and μ̂.
    mean, variance : pandas.Series
        Cordeiro's order-1/n moments of the Pearson residual.
    warnings : tuple of str
    """

    model: Model
    dispersion: float
    dispersion_option: Dispersion
    expansion: Expansion
    columns: dict[str, Any]
    _bias_beta: Floats
    clusters: Clusters | None = None
    method: CorrectionMethod = "first_order"

    @classmethod
    def from_model(
        cls,
        model: Model,
        dispersion: Dispersion = "pearson",
        studentized: bool = False,
        *,
        method: CorrectionMethod = "first_order",
        cluster: Any = None,
    ) -> "Correction":
        """Estimate the dispersion, expand to order 1/n and compute the residuals. Does not warn."""
        clusters = None if cluster is None else Clusters.from_column(model, cluster)
        estimate = model.state.estimate_dispersion(dispersion, model.rank)
        if not 0 < estimate < np.inf:
            raise InputError(
                f"dispersion={dispersion!r} cannot be estimated for this model. Use 'pearson'."
            )
        arrays.raise_malloc_trim_threshold()
        expansion, bias = build_expansion(model.state, estimate, model.projection)
        columns = _compute_residual_columns(model, expansion, method)
        if studentized:
            columns["studentized"] = _studentize(model, expansion)
        return cls(model, float(estimate), dispersion, expansion, columns, bias, clusters, method)

    @property
    def precision(self) -> float:
        return 1 / self.dispersion

    @cached_property
    def table(self) -> pd.DataFrame:
        return self._build_table()

    def _build_table(self) -> pd.DataFrame:
        """Return a new copy of `table`, because users may edit or sort the cached one."""
        copies = {name: values.copy() for name, values in self.columns.items()}
        return pd.DataFrame(copies, index=row_matching.get_result_index(self.model), copy=False)

    @cached_property
    def studentized(self) -> "pd.Series[float]":
        """Each row's residual on the standard normal scale, judged by the fit without that row.

        Returns
        -------
        pandas.Series
            By row label. A row that cannot be deleted gets NaN, and a warning gives the reason.

        Notes
        -----
        It is the normal score of the deletion t statistic, less its skewness and its bias. It
        allows for the estimates of the mean and of the dispersion, and does not depend on the
        `dispersion` option. In a linear model it is the normal score of R's ``rstudent``. For a
        count, it is the mid-p normal score in its distribution given the fitted coefficients.

        The method is this project's own, checked by simulation and not proved. The manual's page
        of formulas derives it.

        Examples
        --------
        >>> import pandas as pd
        >>> import pearsoncorr as pc
        >>> data = {"x": [1, 2, 3, 4, 5, 6, 7, 8], "y": [1.2, 1.3, 2.1, 0.3, 3.2, 4.6, 5.1, 7.9]}
        >>> model = pc.fit("y ~ x", pd.DataFrame(data), family="Gamma", link="log")
        >>> z = pc.correct(model).studentized
        >>> z[z.abs() > 3].round(1).tolist()
        [-4.2]
        """
        if "studentized" not in self.columns:
            warn(self.studentized_warnings)
        return self._to_series("studentized", self.studentized_values)

    @cached_property
    def studentized_values(self) -> Floats:
        column = self.columns.get("studentized")
        return _studentize(self.model, self.expansion) if column is None else column

    @property
    def coefficients(self) -> pd.DataFrame:
        """R's ``summary`` table at the final fit, with intervals, biases and robust errors.

        Returns
        -------
        pandas.DataFrame
            By coefficient. Aliased ones are left out.

        Notes
        -----
        The two-sided p-value is from Student's t on n − rank degrees of freedom, or from the
        normal distribution if the dispersion is given or fixed. R takes its standard errors from
        the weights of the last iteration but one, so they can differ in the fourth digit.
        `lower` and `upper` bound the 95% Wald confidence interval.

        The robust columns do not assume the family's variance. They use Mancl and DeRouen's
        sandwich, and Student's t on one less than the number of clusters. Without `cluster`, each
        row is its own cluster, which gives HC3; under frequency weights (see `load`), each case is.
        They are NaN for a coefficient that has no finite estimate, or none without some cluster.

        Examples
        --------
        >>> import pandas as pd
        >>> import pearsoncorr as pc
        >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
        >>> model = pc.fit("y ~ x", data, family="Gamma", link="log")
        >>> table = pc.correct(model).coefficients
        >>> table.loc["(Intercept)", ["estimate", "std_error", "bias"]].round(3).tolist()
        [-0.173, 0.202, -0.007]
        """
        return build_coefficient_table(
            self.model, self.dispersion, self.dispersion_df, self._bias_beta, self._sandwich
        )

    @property
    def ratios(self) -> pd.DataFrame:
        """Relativities for a log link, or odds ratios for a logit, with 95% confidence intervals.

        Returns
        -------
        pandas.DataFrame
            By term and level, with a row for each reference level. `note` explains each row.

        Notes
        -----
        A level is compared with its factor's reference level under any contrasts: with treatment
        contrasts that is exp(β̂). A spline or a polynomial has no single ratio, and gets NaN. The
        p-values are for a ratio of 1, and the robust columns are as in `coefficients`.

        Examples
        --------
        >>> import pandas as pd
        >>> import pearsoncorr as pc
        >>> data = pd.DataFrame({"area": list("aaabbb"), "y": [1, 2, 3, 4, 6, 8]})
        >>> model = pc.fit("y ~ area", data, family="Gamma", link="log")
        >>> pc.correct(model).ratios.loc["area", "ratio"].round(2).to_dict()
        {'a': 1.0, 'b': 3.0}
        """
        return build_ratio_table(self.model, self.dispersion, self.dispersion_df, self._sandwich)

    @property
    def covariance(self) -> pd.DataFrame:
        """The model-based covariance of the coefficients: R's ``vcov``, without aliased ones."""
        root, names = self.model.projection.compute_covariance_root(), self.model.column_names
        return pd.DataFrame(self.dispersion * root @ root.T, list(names), list(names))

    @property
    def fit_statistics(self) -> "pd.Series[float]":
        """The deviance, null_deviance, df_residual, log_likelihood, aic and bic, as R gives them.

        The last three are NaN for a family with no likelihood in R, such as a quasi or Tweedie one.
        The manual's list of columns gives the few differences from R.
        """
        return pd.Series(compute_fit_statistics(self.model), name="fit_statistics", dtype=float)

    @cached_property
    def _sandwich(self) -> SandwichCovariance:
        codes = self.clusters.codes if self.clusters else None
        return SandwichCovariance.from_solution(self.model, codes, get_units_per_row(self.model))

    @property
    def dispersion_df(self) -> float:
        """The degrees of freedom of the dispersion: infinite if it is known or fixed."""
        is_known = self.model.family.fixed_dispersion or not isinstance(self.dispersion_option, str)
        return np.inf if is_known else self.model.n - self.model.rank

    @property
    def bias_beta(self) -> "pd.Series[float]":
        names = list(self.model.column_names)
        return pd.Series(self._bias_beta, names, name="bias_beta", copy=True)

    @property
    def bias_eta(self) -> "pd.Series[float]":
        return self._to_series(
            "bias_eta", self.expansion.scaled_bias / self.model.state.root_weights
        )

    @property
    def bias_mu(self) -> "pd.Series[float]":
        return self._to_series("bias_mu", -self.expansion.scale * self.expansion.mean)

    @property
    def mean(self) -> "pd.Series[float]":
        return self._to_series("mean", self.expansion.mean)

    @property
    def variance(self) -> "pd.Series[float]":
        return self._to_series("variance", self.expansion.variance)

    @property
    def reliability_warnings(self) -> list[str]:
        return build_reliability_warnings(
            self.model, self._misleading_rows, self.expansion.leverage
        )

    @cached_property
    def _misleading_rows(self) -> Booleans:
        return find_misleading_rows(self.model, self.columns, self.dispersion)

    @property
    def studentized_warnings(self) -> list[str]:
        return build_studentized_warnings(
            self.model, self.studentized_values, self.expansion.leverage
        )

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.model.warnings, *self._residual_warnings)

    @property
    def _residual_warnings(self) -> list[str]:
        studentized = self.studentized_warnings if "studentized" in self.columns else []
        return self.reliability_warnings + studentized + self._cluster_warnings

    @cached_property
    def _cluster_warnings(self) -> list[str]:
        clusters = self.clusters
        return build_cluster_warnings(self.model, clusters, self._sandwich) if clusters else []

    def rho(self, x: ArrayLike, rows: Any = None) -> Floats:
        """The paper's correction ρ(x). By default, corrected = pearson + ρ(pearson) if reliable.

        For a family with a density, it is NaN off the support.

        See Also
        --------
        pearsoncorr.correct : Its formula and its source.
        """
        cases = get_cases_per_row(self.model)[row_matching.select_rows(self.model, rows)]
        root, terms = np.sqrt(cases), expand_single_case(self._select_expansion(rows, x), cases)
        return root * terms.rho(np.asarray(x, dtype=float) / root)

    def conditional_mean(self, x: ArrayLike, rows: Any = None) -> Floats:
        """E(R − ε | ε = x), for the Pearson residual R and the true residual ε."""
        return self._select_expansion(rows, x).conditional_mean(np.asarray(x, dtype=float))

    def conditional_variance(self, x: ArrayLike, rows: Any = None) -> Floats:
        """Var(R − ε | ε = x)."""
        return self._select_expansion(rows, x).conditional_variance(np.asarray(x, dtype=float))

    def true_distribution(self, rows: Any = None, *, bias_corrected: bool = True) -> TrueResidual:
        """The distribution of the true residual, with pdf, logpdf, cdf, sf, ppf, isf and rvs.

        Except in the gaussian and Gamma families, it depends on μ. That is estimated by μ̂ less
        its bias, or by μ̂ itself if `bias_corrected` is false or the difference is no valid mean.

        Examples
        --------
        >>> import pandas as pd
        >>> import pearsoncorr as pc
        >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
        >>> model = pc.fit("y ~ x", data, family="Gamma", link="log")
        >>> pc.correct(model).true_distribution(0).ppf([0.025, 0.975]).round(2).tolist()
        [-0.34, 0.41]
        """
        terms = self._select_density_expansion(rows)
        mu = terms.mu + terms.scale * terms.mean if bias_corrected else terms.mu
        mu = np.where(terms.family.is_valid_mean(mu), mu, terms.mu)
        return TrueResidual(terms.family, mu, terms.weights, terms.dispersion)

    def pearson_distribution(self, rows: Any = None) -> ExpandedResidual:
        """The order-1/n distribution of the Pearson residual, with pdf and cdf.

        Notes
        -----
        The cdf is F + ρf, for the true residual's cdf F and density f. That is an expansion, and
        not a true distribution: far out, the pdf can be negative and the cdf can leave [0, 1].
        """
        return ExpandedResidual(self._select_density_expansion(rows))

    def adjusted_distribution(self, rows: Any = None) -> ExpandedResidual:
        """The order-1/n distribution of the adjusted residual, like `pearson_distribution`."""
        return ExpandedResidual(self._select_density_expansion(rows), adjusted=True)

    def plot_qq(self, ax: "Axes | None" = None, *, rng: Seed = 0) -> "Axes":
        """Draw the corrected residuals against the true residual's distribution, with envelopes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        rng : int or numpy.random.Generator
            The seed of the simulation. It is fixed by default, so a figure can be reproduced.

        Notes
        -----
        The 95% envelopes come from refits to 999 simulated data sets (fewer past 5,000 rows), so
        they allow for the estimated dispersion. If the rows' distributions differ, as with weights
        or the inverse Gaussian, each residual is drawn as a normal score in its own. At most 200
        order statistics are drawn, and rows outside the simultaneous envelope are labelled.
        """
        options = self.dispersion_option, self.method, resolve_seed(rng)
        points = build_qq_table(self.model, self.expansion, self.columns["corrected"], *options)
        return draw_corrected_qq(ax, *points)

    def plot_density(self, row: Any, ax: "Axes | None" = None) -> "Axes":
        """Draw one row's densities of the true, the Pearson and the adjusted residual."""
        from pearsoncorr.display.plots import draw_densities

        position = row_matching.select_rows(self.model, row)
        if isinstance(position, slice) or np.ndim(position):
            raise InputError(f"row must be the label of exactly one row; got {row!r}.")
        distributions = (
            self.true_distribution(row),
            self.pearson_distribution(row),
            self.adjusted_distribution(row),
        )
        return draw_densities(ax, str(row), self.columns["pearson"][position], *distributions)

    def join(self, frame: Any) -> pd.DataFrame:
        """The data that the model was fitted to, with this table's columns beside them.

        Rows that the fit left out get missing values. The frame may be of pandas, polars or
        Arrow; the result is of pandas.

        Notes
        -----
        The frame is checked against all that it shares with the model, and a difference is
        refused.

        Examples
        --------
        >>> import pandas as pd
        >>> import pearsoncorr as pc
        >>> data = pd.DataFrame({"x": [1, 2, 3, 4, 5], "y": [1.2, 1.3, 2.6, 2.4, 4.1]})
        >>> result = pc.correct(pc.fit("y ~ x", data, family="Gamma", link="log", subset="x > 1"))
        >>> result.join(data)["corrected"].round(2).tolist()
        [nan, -0.17, 0.29, -0.2, 0.02]
        """
        return row_matching.join_results(self.model, self._build_table(), frame)

    def save(self, path: StrPath) -> None:
        """Write the table as .csv, .tsv, .parquet, .json, .xlsx or .rds, or else the QQ plot.

        The plot is written for .png, .pdf or .svg.
        """
        path = check_output(path, self, self.model)
        if check_suffix(path, (*TABLE_SUFFIXES, *PLOT_SUFFIXES)) in TABLE_SUFFIXES:
            write_table(to_columns(self.table), path)
            return
        from pearsoncorr.display.plots import create_figure, save_figure

        self.plot_qq((figure := create_figure()).add_subplot())
        save_figure(figure, path)

    def describe(self) -> dict[str, str]:
        """Return the model's description, with the clusters and the dispersion."""
        estimator = "given"
        if isinstance(self.dispersion_option, str):
            is_fixed = self.model.family.fixed_dispersion
            estimator = "fixed by the family" if is_fixed else self.dispersion_option
        clusters = {"Clusters": self.clusters.describe()} if self.clusters else {}
        return (
            self.model.describe()
            | clusters
            | {"Dispersion": f"{self.dispersion:.4g} ({estimator})"}
            | ({"Correction": "resummed"} if self.method == "resummed" else {})
        )

    def summary(self) -> Summary:
        table, warnings = self._build_table(), self.warnings
        size, misleading = np.abs(self.columns["adjusted"]), self._misleading_rows
        caption = "Largest adjusted residuals"
        if can_studentize(self.model.family):
            table["studentized"] = self.studentized_values
            size = np.where(
                np.isnan(self.studentized_values), size, np.abs(self.studentized_values)
            )
            caption = "Largest residuals"
            # Rows of leverage one have their warning already.
            if np.isnan(self.studentized_values[self.expansion.leverage <= MAX_LEVERAGE]).any():
                warnings = tuple(dict.fromkeys([*warnings, *self.studentized_warnings]))
        # An outlier can be what breaks the expansion, so unreliable rows come first.
        if misleading.any():
            caption += ", after the unreliable"
        largest = table.dropna(axis=1, how="all").iloc[np.lexsort((-size, ~misleading))[:10]]
        tables = self.build_coefficient_tables(is_robust=True) if self.clusters else {}
        tables[caption] = largest
        return Summary("Corrected Pearson residuals", self.describe(), tables, warnings)

    def build_coefficient_tables(self, is_robust: bool) -> dict[str, pd.DataFrame]:
        """Return the coefficient table and any ratio table for display, keyed by caption."""
        is_robust |= self.model.weight_type == "sampling"
        tables = {"Coefficients": select_coefficient_columns(self.coefficients, is_robust)}
        with suppress(UnsupportedModelError):
            caption = "Odds ratios" if self.model.link.name == "logit" else "Ratios"
            tables[caption] = select_ratio_columns(self.ratios, is_robust)
        return {caption: table for caption, table in tables.items() if len(table)}

    def _to_series(self, name: str, values: Floats) -> "pd.Series[float]":
        return pd.Series(values, row_matching.get_result_index(self.model), name=name, copy=True)

    def _select_density_expansion(self, rows: Any) -> Expansion:
        self.model.family.require_density("the distribution of a residual")
        return self._select_expansion(rows)

    def _select_expansion(self, rows: Any, x: ArrayLike = 0) -> Expansion:
        """Return the expansion of `rows`, after checking that `x` broadcasts against them."""
        terms = self.expansion[row_matching.select_rows(self.model, rows)]
        if np.ndim(x) and terms.mu.size > 1 and np.shape(x)[-1] not in (1, terms.mu.size):
            raise InputError(
                f"x has {np.shape(x)[-1]} values for {terms.mu.size} rows. Choose one row, or pass "
                "x[:, None] to evaluate every x in every row."
            )
        return terms


def _compute_residual_columns(
    model: Model, expansion: Expansion, method: CorrectionMethod
) -> dict[str, Any]:
    """Compute the columns of `Correction.table`, in blocks of rows to bound memory."""
    pearson, cases = model.state.pearson, get_cases_per_row(model)
    corrected, adjusted, reliable = np.empty(model.n), np.empty(model.n), ~model.separated_rows
    for rows in iter_blocks(model.n, _BLOCK_ROWS):
        terms = expansion[rows] if model.n > _BLOCK_ROWS else expansion
        adjusted[rows] = terms.adjust_residual(pearson[rows])
        root, case_terms = np.sqrt(cases[rows]), expand_single_case(terms, cases[rows])
        case_corrected, is_reliable = compute_corrected(case_terms, pearson[rows] / root, method)
        corrected[rows] = root * case_corrected
        reliable[rows] &= is_reliable
    return {
        "y": model.y,
        "fitted": model.state.mu,
        "leverage": expansion.leverage,
        "pearson": pearson,
        "corrected": np.where(reliable, corrected, pearson),
        "adjusted": adjusted,
        "reliable": reliable,
    }


def _studentize(model: Model, expansion: Expansion) -> Floats:
    """Return the studentized residuals, or NaN if a discrete model's rows are not counts."""
    return (
        np.full(model.n, np.nan) if explain_invalid_counts(model) else studentize(model, expansion)
    )

"""`study`: the simulation of the paper's section 6, on its design or any other."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, SupportsFloat

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from pearsoncorr.core.arrays import Floats
from pearsoncorr.core.corrected import compute_corrected
from pearsoncorr.core.distributions import TrueResidual
from pearsoncorr.core.families.base import Family
from pearsoncorr.core.links import Link
from pearsoncorr.core.studentized import approximate_studentized
from pearsoncorr.display.text import Summary, SummaryMixin
from pearsoncorr.errors import InputError, suggest_choice, warn
from pearsoncorr.files import (
    MAX_CELLS,
    StrPath,
    check_output,
    make_directory,
    record_inputs,
    write_atomically,
)
from pearsoncorr.models.row_matching import get_result_index
from pearsoncorr.options import CorrectionMethod, check_method
from pearsoncorr.residuals import study_design
from pearsoncorr.residuals.simulation import Refits, ReplicationPlan, Seed, resolve_seed
from pearsoncorr.residuals.study_design import (
    PAPER_N,
    StudyDesign,
    is_paper_design,
    make_uniform_design,
)
from pearsoncorr.sources.loading import load
from pearsoncorr.tables.writing import to_columns, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_REFERENCE_AXIS_LABELS = {
    "pearson": "Quantile of N(0, mean dispersion)",
    "corrected": "Quantile of the true residual",
    "adjusted": "Quantile of N(0, 1)",
    "studentized": "Quantile of N(0, 1)",
}


_PAPER_RESIDUALS = ("pearson", "corrected", "adjusted", "true")
"""The residuals that the paper studies. The studentized residual follows them in every table."""
_COMPARED_RESIDUALS = ("pearson", "corrected")
"""The residuals whose distances from the true one the paper measures."""

# From Cordeiro and Simas: tables 4 and 5 averaged over the rows, and the pooled lines of 6 and 7.
_PAPER_COLUMNS = ["paper_pearson", "paper_corrected", "paper_adjusted"]
_PAPER_RESULTS = {
    "variance": (0.206, 0.238, 1.048),
    "skewness": (0.737, 0.904, 0.573),
    "kurtosis": (3.62, 4.07, 2.95),
    "one-sample K-S": (0.0232, 0.0036, np.nan),
    "one-sample A-D": (300.42, 6.7641, np.nan),
    "two-sample K-S": (0.0283, 0.0041, np.nan),
    "two-sample A-D": (444.193, 9.5703, np.nan),
}


def study(
    model: Any = None,
    *,
    name: str | None = None,
    family: str | Family | None = None,
    link: str | Link | None = None,
    n: int | None = None,
    beta: ArrayLike | None = None,
    precision: float | None = None,
    method: CorrectionMethod = "first_order",
    replicates: int = 10_000,
    engine: Literal["numpy", "r"] = "numpy",
    rng: Seed = None,
    chunk_size: int | None = None,
    threads: int | None = None,
) -> "Study":
    """Simulate how close each kind of residual comes to the true residual.

    Parameters
    ----------
    model, name : optional
        As in `load`: simulate from this fit, to see whether the correction helps on it.
    family, link, n, beta : optional
        Otherwise the design, with a U(0, 1) covariate for each coefficient after the intercept.
        The defaults are the paper's: Gamma, log, 20 and (0.5, 1, -1), or a `beta` to suit the link.
    precision : float, optional
        The true φ = 1/dispersion. By default the model's, or 4 with the log link.
    method
        As in `correct`. It determines the residual that the tables call corrected.
    replicates : int
        How many data sets to simulate.
    engine : {"numpy", "r"}
        Refit by batched scoring, or one at a time by R's ``glm.fit``.
    rng, chunk_size, threads
        As in `diagnose`.

    Returns
    -------
    Study

    Notes
    -----
    This is section 6 of [1]_. Each replicate is drawn from the true model, refitted, and corrected
    at its own Pearson dispersion. Refits that fail are counted and left out. The paper's
    covariates are unpublished, so only its averages and pooled distances can be compared.

    References
    ----------
    .. [1] G. M. Cordeiro and A. B. Simas, "The distribution of Pearson residuals in generalized
       linear models", arXiv:0809.1856.

    Examples
    --------
    >>> import pearsoncorr as pc
    >>> overview = pc.study(replicates=2000, rng=1).overview
    >>> overview.loc[["variance", "skewness"], ["pearson", "corrected", "true"]].round(2)
              pearson  corrected  true
    figure
    variance     0.21       0.24  0.25
    skewness     0.73       0.90  0.99
    """
    check_method(method)
    if engine not in ("numpy", "r"):
        raise InputError(
            f"Unknown engine {engine!r}. {suggest_choice(str(engine), ['numpy', 'r'])}"
        )
    # R is not thread-safe.
    plan = ReplicationPlan(
        replicates, resolve_seed(rng), chunk_size, 1 if engine == "r" else threads
    )
    if not (precision is None or (isinstance(precision, SupportsFloat) and 0 < precision < np.inf)):
        raise InputError(f"precision must be a positive number; got {precision!r}.")
    if model is None and name is not None:
        warn(["`name` was ignored: it picks one of a source's models. Give the source as `model`."])
    if model is None:
        size = PAPER_N if n is None else n
        design = make_uniform_design(family or "Gamma", link, size, beta, precision, plan.seed)
        labels: pd.Index[Any] = pd.RangeIndex(1, len(design.eta) + 1, name="row")
    elif any(setting is not None for setting in (family, link, n, beta)):
        raise InputError("A model sets the family, link, n and beta itself. Leave those out.")
    else:
        fit = load(model, name=name)
        dispersion = (
            1 / precision if precision else fit.state.estimate_dispersion("pearson", fit.rank)
        )
        design, labels = StudyDesign.from_model(fit, float(dispersion)), get_result_index(fit)
    design.family.require_density("the corrected residual that `study` is about")
    cells = len(_PAPER_RESIDUALS) * plan.count * len(labels)
    MAX_CELLS.check(cells, "The store of simulated residuals")

    def compute_residuals(refits: Refits) -> tuple[Floats, ...]:
        terms, pearson = refits.expansion, refits.fit.pearson
        true = (refits.fit.y - design.truth.mu) / design.truth.scale
        corrected, adjusted = pearson + terms.rho(pearson), terms.adjust_residual(pearson)
        if method == "resummed":
            corrected, _ = compute_corrected(terms, pearson, method)
        studentized = approximate_studentized(refits.fit, terms, design.X.shape[1])
        return pearson, corrected, adjusted, true, studentized, terms.dispersion

    refit = design.refit_in_r if engine == "r" else None
    chunks = zip(*plan.run(design, "pearson", compute_residuals, refit), strict=True)
    *residuals, dispersions = map(np.concatenate, chunks)
    if len(dispersions) < 2:
        raise InputError(
            "Nearly every refit failed. Raise the precision or n, or use the log link."
        )
    by_kind = dict(zip((*_PAPER_RESIDUALS, "studentized"), residuals, strict=True))
    result = Study(design, plan, engine, labels, by_kind, float(dispersions.mean()), method)
    warn(result.warnings)
    return record_inputs(result, model)


@dataclass(frozen=True, eq=False, repr=False)
class Study(SummaryMixin):
    """The result of `study`.

    Attributes
    ----------
    moments : pandas.DataFrame
        Tables 4 and 5, by row: mean, variance, skewness and kurtosis of each kind of residual,
        in columns such as ``variance_corrected``.
    one_sample, two_sample : pandas.DataFrame
        Tables 6 and 7, pooled in the row "all" and then by row: distances to the true residual's
        estimated distribution, and to the simulated true residuals. The studentized residual has
        the first kind only, to the standard normal.
    overview : pandas.DataFrame
        Moments averaged over the rows, and pooled distances; on its design, the paper's too.
    residuals : dict of ndarray
        pearson, corrected, adjusted, true and studentized, each with a row for every successful
        replicate. The last takes one step for each deletion, in place of a refit.
    mean_dispersion : float
    replicates, failed, seed : int
    """

    design: StudyDesign
    _plan: ReplicationPlan
    _engine: str
    _labels: "pd.Index[Any]"
    residuals: dict[str, Floats]
    mean_dispersion: float
    method: CorrectionMethod

    @property
    def replicates(self) -> int:
        return self._plan.count

    @property
    def seed(self) -> int:
        return self._plan.seed

    @property
    def failed(self) -> int:
        return self.replicates - len(self.residuals["true"])

    @property
    def warnings(self) -> tuple[str, ...]:
        if self.failed <= 0.01 * self.replicates:
            return ()
        return (
            f"{self.failed:,} of {self.replicates:,} refits did not converge or left the valid "
            "range. The tables describe the others only.",
        )

    @cached_property
    def moments(self) -> pd.DataFrame:
        by_kind = {kind: _compute_moments(values) for kind, values in self.residuals.items()}
        columns = {
            f"{m}_{kind}": by_kind[kind][m] for m in by_kind["true"] for kind in _PAPER_RESIDUALS
        }
        columns |= {f"{m}_studentized": values for m, values in by_kind["studentized"].items()}
        return pd.DataFrame(columns, self._labels)

    @cached_property
    def one_sample(self) -> pd.DataFrame:
        distribution = self._get_true_distribution(slice(None))
        scores = {
            kind: distribution.normal_score(self.residuals[kind]) for kind in _COMPARED_RESIDUALS
        }
        scores["studentized"] = self.residuals["studentized"]
        return self._tabulate_distances(study_design.compute_one_sample_distances, scores)

    @cached_property
    def two_sample(self) -> pd.DataFrame:
        samples = {kind: self.residuals[kind] for kind in _COMPARED_RESIDUALS}
        return self._tabulate_distances(
            study_design.compute_two_sample_distances, samples, self.residuals["true"]
        )

    @cached_property
    def overview(self) -> pd.DataFrame:
        average = self.moments.mean()
        rows = {
            moment: [average[f"{moment}_{kind}"] for kind in self.residuals]
            for moment in ("mean", "variance", "skewness", "kurtosis")
        }
        for samples, table in (("one", self.one_sample), ("two", self.two_sample)):
            for key, title in (("ks", "K-S"), ("ad", "A-D")):
                pooled = table.iloc[0].reindex([f"{key}_{kind}" for kind in self.residuals])
                rows[f"{samples}-sample {title}"] = pooled.tolist()
        table = pd.DataFrame(rows, list(self.residuals)).T.rename_axis("figure")
        if is_paper_design(self.design):
            table = table.join(pd.DataFrame(_PAPER_RESULTS, _PAPER_COLUMNS).T)
        table["studentized"] = table.pop("studentized")
        return table

    @property
    def verdict(self) -> str:
        before, after = self.two_sample.iloc[0][["ks_pearson", "ks_corrected"]]
        noise = 1.36 / np.sqrt(self.residuals["true"].size)
        effect = "helps here" if after < before else "does harm here"
        if not abs(before - after) > noise:
            effect = "makes no clear difference here"
        return (
            f"The correction {effect}: the pooled K-S distance to the true residuals goes from "
            f"{before:.4f} to {after:.4f}."
        )

    def plot_qq(self, residual: str = "corrected", ax: "Axes | None" = None) -> "Axes":
        """Pooled residuals of any kind but "true", against their usual reference."""

        if residual not in (kinds := [kind for kind in self.residuals if kind != "true"]):
            raise InputError(f"residual must be one of {', '.join(kinds)}; got {residual!r}.")
        largest_score = min(-scipy.special.ndtri(5 / self.residuals[residual].size), 3.7)
        expected = scores = np.linspace(-largest_score, largest_score, 75)
        probabilities = scipy.special.ndtr(scores)
        if residual == "pearson":
            expected = scores * np.sqrt(self.mean_dispersion)
        elif residual == "corrected" and self.design.has_identical_residuals:
            expected = self._get_true_distribution(slice(1)).from_normal_score(scores)
        elif residual == "corrected":
            expected = np.quantile(self.residuals["true"], probabilities)
        observed = np.nanquantile(self.residuals[residual], probabilities)
        return _draw_pooled_qq(ax, residual, expected, observed)

    def save(self, folder: StrPath) -> None:
        """Write tables 4 to 7 and the overview as CSV, figures 1 and 2 as PNG, and the summary."""

        folder = make_directory(Path(folder))
        tables = {
            "table4": self.moments.filter(regex="^(mean|variance)"),
            "table5": self.moments.filter(regex="^(skewness|kurtosis)"),
            "table6": self.one_sample,
            "table7": self.two_sample,
            "overview": self.overview,
        }
        for name, table in tables.items():
            write_table(to_columns(table), check_output(folder / f"{name}.csv", self))
        _save_qq_figure(
            self.plot_qq, ["pearson", "corrected"], check_output(folder / "figure1.png", self)
        )
        _save_qq_figure(self.plot_qq, ["adjusted"], check_output(folder / "figure2.png", self))
        with write_atomically(check_output(folder / "summary.txt", self)) as partial:
            partial.write_text(f"{self}\n", encoding="utf-8")

    def summary(self) -> Summary:
        design = self.design
        facts = {
            "Family": f"{design.family.name}, {design.link.name} link",
            "Rows": f"{len(design.eta):,}",
            "Coefficients": ", ".join(f"{value:.4g}" for value in design.coefficients),
            "Precision": f"{1 / design.dispersion:.4g}",
            "Replicates": f"{self.replicates:,}, of which {self.failed:,} failed; seed {self.seed}",
            "Engine": self._engine,
            "Correction": self.method.replace("_", " "),
        }
        tables = {"Moments averaged over the rows, and pooled distances": self.overview}
        return Summary("Simulation study", facts, tables, self.warnings, self.verdict)

    def _get_true_distribution(self, rows: slice) -> TrueResidual:
        """The true residual's distribution at the mean dispersion: the reference of table 6.

        Averaging precisions instead would reverse the table's conclusion.
        """
        design, dispersion = self.design, np.asarray(self.mean_dispersion)
        return TrueResidual(design.family, design.truth.mu[rows], design.weights[rows], dispersion)

    def _tabulate_distances(
        self,
        measure: Callable[..., tuple[Floats, Floats]],
        samples: dict[str, Floats],
        *true: Floats,
    ) -> pd.DataFrame:
        """Return each sample's K-S and A-D distances, pooled and then by row."""
        columns = {}
        for kind, sample in samples.items():
            pooled = measure(*(values.ravel() for values in (sample, *true)))
            by_row = measure(*(np.ascontiguousarray(values.T) for values in (sample, *true)))
            columns[f"ks_{kind}"], columns[f"ad_{kind}"] = np.column_stack([pooled, by_row])
        index = pd.Index(["all", *self._labels.tolist()], name="row", tupleize_cols=False)
        return pd.DataFrame(columns, index)


def _draw_pooled_qq(ax: "Axes | None", residual: str, expected: Floats, observed: Floats) -> "Axes":
    from pearsoncorr.display.plots import PALETTE, prepare_axes

    title = f"{residual.capitalize()} residuals"
    ax = prepare_axes(ax, title, _REFERENCE_AXIS_LABELS[residual], "Simulated quantile")
    ax.axline((0, 0), slope=1, color=PALETTE.neutral, linewidth=1)
    ax.plot(expected, observed, "o", color=PALETTE.primary, markersize=3)
    return ax


def _save_qq_figure(draw: "Callable[[str, Axes], Axes]", residuals: list[str], path: Path) -> None:
    from pearsoncorr.display.plots import create_figure, save_figure

    figure = create_figure(columns=len(residuals))
    axes = figure.subplots(1, len(residuals), squeeze=False)[0]
    for residual, ax in zip(residuals, axes, strict=True):
        draw(residual, ax)
    save_figure(figure, path)


def _compute_moments(values: Floats) -> dict[str, Floats]:
    """Return each column's mean, variance, skewness and kurtosis, over its finite values."""
    defined = np.isfinite(values)
    count = np.where(defined.any(axis=0), defined.sum(axis=0), np.nan)
    mean = values.sum(axis=0, where=defined) / count
    centred = np.where(defined, values - mean, 0)
    squares = centred * centred
    second, third, fourth = ((squares * f).sum(axis=0) / count for f in (1, centred, squares))
    with np.errstate(all="ignore"):
        return {
            "mean": mean,
            "variance": second * count / (count - 1),
            "skewness": third / second**1.5,
            "kurtosis": fourth / second**2,
        }

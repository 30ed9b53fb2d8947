"""`diagnose`, and the pipeline of stages that it runs."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pearsoncorr.core import arrays
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.calibration import (
    CalibrationResult,
    calibrate,
    has_boundary_failures,
    make_replication_plan,
)
from pearsoncorr.diagnostics.fit_summary import summarize_fit
from pearsoncorr.diagnostics.influence import measure_influence
from pearsoncorr.diagnostics.latent_result import DRAW_COUNT, LatentDiagnosis
from pearsoncorr.diagnostics.observed_fit import ObservedFit, compute_statistics
from pearsoncorr.diagnostics.remedies.distribution import refit_at_ml_theta
from pearsoncorr.diagnostics.remedy_search import DeferredRemedySearch
from pearsoncorr.diagnostics.result import Diagnosis
from pearsoncorr.errors import InputError, warn
from pearsoncorr.files import record_inputs
from pearsoncorr.models.clusters import Clusters
from pearsoncorr.options import Dispersion, check_dispersion
from pearsoncorr.rbridge.frames import as_data
from pearsoncorr.residuals.correction import Correction
from pearsoncorr.residuals.simulation import ReplicationPlan, Seed, resolve_seed
from pearsoncorr.sources.fitted_data import FittedData
from pearsoncorr.sources.latent_models import LatentModel
from pearsoncorr.sources.loading import load_for_diagnosis


def diagnose(
    source: Any,
    *,
    name: str | None = None,
    order: Any = None,
    against: Any = None,
    cluster: Any = None,
    data: Any = None,
    replicates: int | None = None,
    rng: Seed = None,
    level: float = 0.05,
    dispersion: Dispersion = "pearson",
    chunk_size: int | None = None,
    threads: int | None = None,
) -> Diagnosis:
    """Test a model's goodness of fit, flag outliers, and suggest remedies.

    Parameters
    ----------
    source, name
        Whatever `load` takes, or a fit of lme4, glmmTMB, mgcv's gam or bam, or pscl's zeroinfl.
        Such a fit is tested as a GLM, given a draw of its latent variables: the median of five.
    order : Series, array_like or str, optional
        Each row's time or position, which adds a test for serial correlation. It is a column of the
        data, a value for each row that the fit used, or a column's name.
    against : DataFrame, Series, array_like, mapping, str or list of str, optional
        Columns of the data that are not in the model, which adds a test for omitted variables.
    cluster : Series, array_like or str, optional
        Each row's cluster identifier, as in `correct`. It adds a test for intraclass
        correlation, and the robust errors and p-values allow for the clusters.
    data : pandas, polars, Arrow or R frame, optional
        The frame that was fitted, in which columns' names are looked up, as in `correct`.
    replicates : int, optional
        Simulate this many data sets from the model, and refit each. By default a model with
        enough information uses large-sample approximations instead, and any other takes 999
        (199 past 20,000 rows).
    rng : int or numpy.random.Generator, optional
        The seed. The result records the one used.
    level : float
        The significance level of the verdict, the outliers and the envelopes.
    dispersion
        As in `correct`, for the table. The tests estimate their own. A number is
        also the dispersion at which data are simulated.
    chunk_size, threads : int, optional
        Replicates fitted at a time, and threads: by default one for each core, or just one if the
        link is your own. Neither changes the result.

    Returns
    -------
    Diagnosis

    Notes
    -----
    Unless the model is large, each test's statistic is ranked among the refits. The verdict ranks
    the smallest p-value in the same way, which allows for running them all.

    Outliers are judged by their studentized residuals, and deleted in rounds so that they
    cannot mask each other [1]_. If the model is rejected, remedies are refitted and ranked by
    their gain in log-likelihood, less ½ log n for each parameter [2]_ and the log of the number of
    candidates. Those refits run on first use of `remedies`, `verdict`, `advice` or the report.

    References
    ----------
    .. [1] B. Rosner, "Percentage points for a generalized ESD many-outlier procedure",
       Technometrics 25 (1983), 165-172.
    .. [2] G. Schwarz, "Estimating the dimension of a model", Annals of Statistics 6 (1978),
       461-464.

    Examples
    --------
    >>> import numpy as np, pandas as pd, pearsoncorr as pc
    >>> rng = np.random.default_rng(1)
    >>> data = pd.DataFrame({"x": rng.uniform(-1, 1, 60)})
    >>> data["y"] = rng.gamma(8, np.exp(2 * data["x"] ** 2) / 8)
    >>> diagnosis = pc.diagnose(pc.fit("y ~ x", data, family="Gamma", link="log"), rng=1)
    >>> diagnosis.pvalue < 0.01
    True
    >>> diagnosis.remedies["action"][0]
    'Add x²'
    """
    check_dispersion(dispersion)
    if not (isinstance(level, Real) and 0 < level < 0.5):
        raise InputError(f"level must be between 0 and 0.5, such as 0.05; got {level!r}.")
    plan = make_replication_plan(replicates, resolve_seed(rng), chunk_size, threads)
    loaded = load_for_diagnosis(source, name=name)
    model = loaded.model if isinstance(loaded, LatentModel) else loaded
    fitted = FittedData(model, None if data is None else as_data(data))
    inputs = loaded, data, cluster, order, against
    cluster, order = fitted.align_column(cluster), fitted.align_column(order)
    against = fitted.align_columns(against)
    if isinstance(loaded, LatentModel):
        if dispersion != "pearson":
            raise InputError(
                f"dispersion applies only to a glm or lm; got {dispersion!r}. Omit it."
            )
        auxiliary = AuxiliaryVariables.from_arguments(model, order, against)
        diagnosis = _diagnose_latent_model(loaded, auxiliary, cluster, plan, level)
        record_inputs(diagnosis._observed_fit.correction, *inputs)
        warn(diagnosis.warnings)
        return diagnosis
    correction = Correction.from_model(model, dispersion, cluster=cluster)
    result = diagnose_correction(correction, plan, level, order=order, against=against)
    record_inputs(result.correction, *inputs)
    warn(note for note in result.model.notes if note not in correction.model.notes)
    warn([*correction._cluster_warnings, *result.refit_warnings])
    return result


def diagnose_correction(
    correction: Correction,
    plan: ReplicationPlan,
    level: float = 0.05,
    *,
    order: Any = None,
    against: Any = None,
) -> Diagnosis:
    """Run the stages of a diagnosis on a loaded model, without issuing its warnings."""
    correction = refit_at_ml_theta(correction)
    auxiliary = AuxiliaryVariables.from_arguments(correction.model, order, against)
    with arrays.limit_blas_threads():
        observed_fit, calibration = _run_tests(correction, auxiliary, plan, level)
        # Influence refits run here so that no table or plot has to start them.
        influence = measure_influence(correction)

    # 4. Remedies. This stage is deferred, so a p-value costs no alternative fits.
    remedy_search = DeferredRemedySearch(observed_fit, calibration)

    # 5. Report: `Diagnosis` formats the results above as tables, text and plots.
    return Diagnosis(observed_fit, influence, calibration, remedy_search)


def _diagnose_latent_model(
    latent: LatentModel,
    auxiliary: AuxiliaryVariables,
    cluster: Any,
    plan: ReplicationPlan,
    level: float,
) -> LatentDiagnosis:
    """Test the conditional GLM of each draw, and return the diagnosis of the median p-value."""
    cluster = None if cluster is None else Clusters.from_column(latent.model, cluster)
    rng, results = np.random.default_rng([plan.seed, DRAW_COUNT]), []
    with arrays.limit_blas_threads():
        for draw in (latent.draw(rng) for _ in range(DRAW_COUNT)):
            clusters = cluster and replace(cluster, codes=pd.factorize(cluster.codes[draw.rows])[0])
            correction = replace(Correction.from_model(draw.model), clusters=clusters)
            tests = _run_tests(
                correction, auxiliary.select_rows(draw.rows), plan, level, can_test_offset=False
            )
            results.append((draw, *tests))
        ranks = np.argsort([calibration.pvalue for *_, calibration in results], kind="stable")
        draw, observed_fit, calibration = results[ranks[DRAW_COUNT // 2]]
        influence = measure_influence(observed_fit.correction)
    # DFBETAS would be in units of the conditional standard errors, which are too small.
    influence = replace(influence, rows=influence.rows[:0], is_complete=True)
    remedy_search = DeferredRemedySearch(observed_fit, calibration)
    return LatentDiagnosis(observed_fit, influence, calibration, remedy_search, latent, draw)


def _run_tests(
    correction: Correction,
    auxiliary: AuxiliaryVariables,
    plan: ReplicationPlan,
    level: float,
    can_test_offset: bool = True,
) -> tuple[ObservedFit, CalibrationResult]:
    def run_stages(**options: bool) -> tuple[ObservedFit, CalibrationResult]:
        # 1. Fit summary: residuals, outliers, predictors and the null model.
        summary = summarize_fit(correction, auxiliary, level, plan.seed, **options)
        summary = summary if can_test_offset else replace(summary, offset=None)
        # 2. Test statistics.
        observed_fit = compute_statistics(summary)
        # 3. Calibration.
        return observed_fit, calibrate(observed_fit, plan)

    observed_fit, calibration = run_stages(must_simulate=not plan.is_default)
    # If the bootstrap is infeasible, test the mean alone by sandwich variances.
    if has_boundary_failures(correction.model, calibration):
        return run_stages(refits_reach_boundary=True)
    return observed_fit, calibration

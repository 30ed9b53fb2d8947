"""The stages of `diagnose`: when each runs, and that they can be run separately."""

from dataclasses import replace
from unittest.mock import Mock

import pytest
from matplotlib.figure import Figure

import pearsoncorr as pc
from pearsoncorr.core import fitting
from pearsoncorr.diagnostics.auxiliary import AuxiliaryVariables
from pearsoncorr.diagnostics.calibration import calibrate, make_replication_plan
from pearsoncorr.diagnostics.fit_summary import summarize_fit
from pearsoncorr.diagnostics.observed_fit import compute_statistics
from pearsoncorr.diagnostics.remedies import ranking

REJECTED_FIT = "lm(mpg ~ hp, mtcars)"


def test_remedies_are_searched_once_and_only_on_request(r, monkeypatch):
    search = Mock(wraps=ranking.find_remedies)
    monkeypatch.setattr(ranking, "find_remedies", search)
    diagnosis = pc.diagnose(r(REJECTED_FIT), replicates=199, rng=1)
    assert diagnosis.pvalue < 0.05
    assert search.call_count == 0
    assert diagnosis.remedies["action"][0] in str(diagnosis)
    assert search.call_count == 1


def test_repr_tables_and_plots_refit_nothing(r, monkeypatch):
    diagnosis = pc.diagnose(r(REJECTED_FIT), replicates=199, rng=1)
    refit = Mock(wraps=fitting.NewtonFitter)
    monkeypatch.setattr(fitting, "NewtonFitter", refit)
    assert "rejected at level 0.05" in repr(diagnosis)
    assert diagnosis.table["influential"]["Maserati Bora"]
    assert len(diagnosis.plot(Figure()).axes) == 4
    assert refit.call_count == 0
    assert len(diagnosis.remedies)
    assert refit.call_count > 0


@pytest.mark.parametrize("tests_offset", [True, False])
def test_the_offset_test_can_be_removed_between_stages(r, tests_offset):
    correction = pc.correct(r("glm(carb ~ wt + offset(log(hp)), poisson, mtcars)"))
    summary = summarize_fit(correction, AuxiliaryVariables(), level=0.05, seed=1)
    if not tests_offset:
        summary = replace(summary, offset=None)
    calibration = calibrate(compute_statistics(summary), make_replication_plan(19, 1, None, 1))
    assert ("offset" in calibration.tests.index) == tests_offset
    assert 0 < calibration.pvalue <= 1

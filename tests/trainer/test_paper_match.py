"""The procedure that matches a study to the paper's means."""

import importlib

import numpy as np
import pytest

from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT, SMALL


@pytest.fixture
def match(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("paper_match")


def test_of_the_sets_with_the_wanted_shed_the_one_most_often_inside_its_bounds_is_taken(match):
    shed_and_inside = {(1,): (2, 0.2), (2,): (4, 0.5), (3,): (9, 1.0), (1, 2): (8, 0.6), (1, 3): (6, 0.4)}
    found = {Contingency(lost): match.Means(30, *values) for lost, values in shed_and_inside.items()}
    assert match.best_set(found, (1, 1), 5) == [Contingency((2,)), Contingency((1, 3))]
    with pytest.raises(SystemExit, match="no set of these 5 outages has a mean shed of 20 MW"):
        match.best_set(found, (1, 1), 20)


def test_a_shed_on_either_bound_is_not_inside(match):
    inside = match.strictly_inside(np.array([0, 1e-4, 2, 4.9999, 5]), np.full(5, 5.0))
    assert inside.tolist() == [False, False, True, False, False]


def test_the_factor_on_the_prices_scales_alpha_and_leaves_the_shed(match, tmp_path):
    keys = SMALL | {"name": "small-matched", "formulation": "paper", "training": {}}
    studies = (load_study(match.write_study(tmp_path, keys, [5, 7], factor)) for factor in (1, 2))
    plain, doubled = (match.pilot(study, np.array([4, 6]), Contingency((2,)), 2) for study in studies)
    assert plain.shed_mw > 1
    assert (doubled.alpha, doubled.shed_mw) == pytest.approx((2 * plain.alpha, plain.shed_mw), rel=1e-3)


def test_the_baseline_answers_with_the_median_of_the_outages_training_samples(match):
    figures = importlib.import_module("paper_figures")
    values, outage = np.array([1.0, 2, 9, 5, 20, 19]), np.array([0, 0, 0, 0, 1, 1])
    test = np.array([False, False, False, True, False, True])
    assert figures.outage_median_error(values, outage, ~test, test) == pytest.approx((3 + 1) / 2)

"""The shortcuts of a local study, each against the plain way: the screen, the packs and the weights."""

import json

import numpy as np
import pytest

from gridshed_trainer.data.local.labels import label_pack
from gridshed_trainer.data.local.packing import Packer
from gridshed_trainer.data.local.pilot import pilot_outages
from gridshed_trainer.evaluation.local.kept import Kept
from gridshed_trainer.evaluation.local.survey import Aftermath, Finding, subsample
from gridshed_trainer.evaluation.trials import Origin
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.ols.security import loading
from gridshed_trainer.parallel import Workers
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT, small_study


@pytest.fixture(scope="module")
def texas():
    study = load_study(ROOT / "configs/studies/texas.yaml").at(1)
    outages = [Contingency((row,)) for row in range(1, len(study.case.branches) + 1)]
    return study, outages, Packer(study, outages)


def worst_after(study, outage):
    pre = study.nominal
    return loading(study.power_flow(outage).solve(pre.pd_mw, pre.qd_mvar, start=pre), study.limits).max()


def test_the_screen_ranks_the_overloads_first(texas):
    study, outages, packer = texas
    order = np.argsort(-packer.screen.pushed(study.nominal))
    assert sum(worst_after(study, outages[k]) > 1 for k in order[:10]) >= 8


def test_the_pilot_run_adds_the_overloads_that_come_from_mvar(texas):
    study, outages, packer = texas
    wanted = np.isin(np.arange(1, len(outages) + 1), (1590, 1950, 100, 900, 3100))
    estimate = packer.screen.pushed(study.nominal)
    corrected = estimate + pilot_outages(study, packer, outages, wanted).offsets
    assert estimate[1589] < 0.9 < 1 < worst_after(study, outages[1589])
    for k in np.flatnonzero(wanted):
        worst = worst_after(study, outages[k])
        assert corrected[k] == pytest.approx(worst, abs=0.01) if worst > 0.97 else corrected[k] < 0.97


def test_outages_in_one_pack_get_the_labels_that_each_gets_alone(texas):
    study, _, packer = texas
    members = packer.fill(np.argsort(-packer.screen.pushed(study.nominal))[:150], hard=True)
    pack, no_drift = packer.pack(members), np.ones(len(study.case.buses))
    together = label_pack(study, pack, study.nominal, no_drift)
    assert together.acts.sum() >= 2
    for place in np.flatnonzero(together.acts)[:3]:
        alone = label_pack(study, packer.pack(members[[place]]), study.nominal, no_drift)
        assert together.pushed[place] == pytest.approx(alone.pushed[0], abs=0.005)
        ours_mw, theirs_mw = together.prices[3] * (pack.bus_owner == place), alone.prices[3]
        assert np.abs(ours_mw - theirs_mw).sum() < 0.15 * theirs_mw.sum()


def test_a_subsample_stands_for_the_whole(tmp_path):
    study, rng, totals = small_study(tmp_path), np.random.default_rng(0), []
    weights = rng.choice([1.0, 3.0, 80.0], 120, p=[0.7, 0.25, 0.05])
    for draw in range(60):
        findings = [
            Finding(Contingency((row,)), Origin(0, draw), False, Aftermath.LINE, weight)
            for row, weight in enumerate(weights, 1)
        ]
        chosen = subsample(study, findings, 30)
        assert len(chosen) == 30
        totals.append(sum(one.weight for one in chosen if weights[one.contingency.branches[0] - 1] == 1))
    assert np.mean(totals) == pytest.approx(np.sum(weights == 1), rel=0.08)
    assert sorted(subsample(study, findings, 200)) == findings


def done_by(folder, networks, finish=False):
    """The items that had to be worked out."""
    worked, kept = [], Kept(folder, "settings", networks)

    def work(_, items):
        worked.extend(items)
        return [2 * item for item in items]

    assert kept.run("stage", work, None, [[1, 2], [3], [4]], Workers(1)) == {"1": 2, "2": 4, "3": 6, "4": 8}
    if finish:
        kept.finish()
    return worked


def test_only_an_unfinished_evaluation_of_the_same_networks_is_taken_up(tmp_path):
    assert done_by(tmp_path, {7: "a"}) == [1, 2, 3, 4]
    holding = {
        key: path for path in tmp_path.glob("stage_*") for key in json.loads(path.read_text())["records"]
    }
    holding["1"].write_text('{"format_version": 1, "rec')
    holding["3"].unlink()
    assert done_by(tmp_path, {7: "a"}) == [1, 2, 3]
    assert done_by(tmp_path, {7: "a"}) == []
    assert done_by(tmp_path, {7: "b"}, finish=True) == [1, 2, 3, 4]
    assert done_by(tmp_path, {7: "b"}) == [1, 2, 3, 4]


def test_a_revision_follows_only_an_evaluation_of_the_networks_that_it_carries_over(tmp_path):
    done_by(tmp_path / "base", {7: "a", 8: "b"})
    revised = Kept(tmp_path / "revised", "settings", {7: "a", 8: "c"})
    assert not revised.follows(tmp_path / "base", [8])
    done_by(tmp_path / "base", {7: "a", 8: "b"}, finish=True)
    assert revised.follows(tmp_path / "base", [8])
    assert not revised.follows(tmp_path / "base", [7])
    assert not Kept(tmp_path / "revised", "others", {7: "a", 8: "c"}).follows(tmp_path / "base", [8])


def test_the_price_of_a_rating_is_what_more_of_it_saves(tmp_path):
    """It decides whether an overload is affordable. On IEEE 30, losing branch 2 overloads branch 1 alone."""
    study, outage = small_study(tmp_path), Contingency((2,))
    pre, flow = study.nominal, study.power_flow(outage)
    post = flow.solve(pre.pd_mw, pre.qd_mvar, start=pre)
    loose, tight = (study.solver(flow.network, margin).solve(pre, post) for margin in (0.0, 0.001))
    saved = (tight.cost_per_hour - loose.cost_per_hour) / (0.001 * study.limits.rate_mva[0])
    assert loose.rating_price == pytest.approx(saved, rel=0.02)

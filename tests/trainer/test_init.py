"""`init` writes a study that fits its case."""

import re
import shutil

import pytest

from gridshed_trainer.cli import main
from gridshed_trainer.grid.readers import case_path
from gridshed_trainer.study.settings import DispatchMargins, PointSettings
from gridshed_trainer.study.study import load_study


def init(case, out, *options):
    assert main(["init", str(case), "--out", str(out), *options]) == 0
    return load_study(out).settings


def test_by_default_it_covers_a_range_of_operating_points(tmp_path):
    settings = init("pglib:case5_pjm", tmp_path / "study.yaml")
    assert settings.operating_points == PointSettings((0.7, 1.03), 0.03, 0.2, 0.25)
    assert [entry.all for entry in settings.contingencies] == ["branches", "generators"]
    assert (settings.samples, settings.training.test_share, settings.gate.quiet_sheds_max) == (1200, 0.1, 0)


def test_a_large_grid_gets_a_local_study_with_fewer_visits(tmp_path):
    assert init("matpower:case_ACTIVSg500", tmp_path / "study.yaml").samples == 300
    assert load_study(tmp_path / "study.yaml").is_local


def test_one_point_covers_every_single_outage_and_states_a_gate(tmp_path):
    settings = init("pglib:case30_ieee", tmp_path / "study.yaml", "--one-point")
    branches, generators, pairs = settings.contingencies
    assert (branches.all, generators.all, pairs.screen) == ("branches", "generators", "harmless")
    assert 100 < pairs.pairs + settings.evaluation.unseen_pairs < 41 * 40 / 2
    assert (settings.gate.relieved_pct_min, settings.gate.unseen_needless_shed_pct_max) == (95, 2)
    assert settings.dispatch == DispatchMargins()


def test_infeasible_margins_are_eased_with_a_warning(tmp_path, capsys):
    assert init("pglib:case57_ieee", tmp_path / "study.yaml", "--one-point").dispatch == DispatchMargins(
        0.95, 0
    )
    assert "dispatch.voltage_margin_pu is eased to 0" in capsys.readouterr().err


def test_a_file_without_costs_keeps_its_dispatch_and_is_found_from_elsewhere(tmp_path, capsys, monkeypatch):
    text = re.sub(r"mpc\.gencost = \[.*?\];", "", case_path("matpower:case9").read_text(), flags=re.DOTALL)
    (tmp_path / "grid #1.m").write_text(text)
    (tmp_path / "studies").mkdir()
    monkeypatch.chdir(tmp_path)
    assert main(["init", "grid #1.m"]) == 0
    (study := tmp_path / "studies/study.yaml").write_text(capsys.readouterr().out)
    assert load_study(study).settings.dispatch == "case"


def test_the_gate_asks_nothing_of_pairs_where_none_is_harmless(tmp_path):
    case = shutil.copy(case_path("pglib:case3_lmbd"), tmp_path / "ring.m")
    settings = init(case, tmp_path / "study.yaml", "--one-point")
    assert (settings.case, settings.gate.unseen_needless_shed_pct_max) == ("ring.m", None)
    assert not any(entry.pairs for entry in settings.contingencies)


@pytest.mark.parametrize(("case", "out"), [("pglib:case5_pjm", "mine"), ("pglib:nowhere", "new")])
def test_a_refusal_changes_no_file(tmp_path, capsys, case, out):
    (tmp_path / "mine").write_text("kept")
    assert main(["init", case, "--out", str(tmp_path / out)]) == 2
    assert capsys.readouterr().err.count("\n") == 1
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"mine": "kept"}

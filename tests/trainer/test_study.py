"""The study file and `solve`, through the command line."""

import json

import pytest

from gridshed_trainer.cli import main
from gridshed_trainer.study.study import load_study
from tests.support.studies import ROOT, run_trainer, write_study

REFERENCE = ROOT.parent / "shared/reference/ieee118_ols.json"


def solve(capsys, study, *options):
    status = main(["solve", str(study), "--json", *options])
    return status, json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("case: pglib:case30_ieee\nsampels: 5\n", 2, "samples"),
        ("case: pglib:case30_ieee\nsamples: 0\n", 2, "samples"),
        ("name: x\ncase: pglib:case30_iee\n", 2, "case30_ieee"),
        ("case: pglib:case30_ieee\ncontingencies:\n- branches: [2]\n- branches: [42]\n", 4, "no branch 42"),
        ("case: pglib:case30_ieee\ncontingencies:\n- generators: [7]\n", 3, "no generator 7"),
        ("case: pglib:case30_ieee\ncontingencies:\n- branches: [2, 2]\n", 3, "twice"),
        ("case: pglib:case30_ieee\ncontingencies:\n- {branches: [2], top: 3}\n", 3, "exactly one"),
        ("case: pglib:case30_ieee\ncontingencies: []\n", 2, "lists nothing"),
        ("case: pglib:case30_ieee\nlimits: {voltage_pu: [1.1, 0.9]}\n", 2, "[low, high]"),
        ("case: pglib:case30_ieee\nloads: {scale: [95, 105]}\n", 2, "as factors"),
        ("case: pglib:case30_ieee\ncosts: {shed_price: 20}\n", 2, "reserves go first"),
        ("case: pglib:case30_ieee\ntraining: {buses: [5, 6]}\n", 2, "bus 6 has neither load nor generation"),
        (
            "case: pglib:case30_ieee\ndispatch: {line: 0.2}\n",
            2,
            "dispatch.line (now 0.2) and dispatch.voltage",
        ),
    ],
)
def test_a_bad_study_gives_one_located_error_and_no_output(tmp_path, capsys, text, line, cause):
    study = tmp_path / "study.yaml"
    study.write_text(text)
    assert main(["build", str(study), "--out", str(tmp_path / "out")]) == 2
    out, error = capsys.readouterr()
    assert (out, error.count("\n")) == ("", 1)
    assert f"{study}:{line}: " in error
    assert cause in error
    assert not (tmp_path / "out").exists()


def test_bad_usage_is_one_line(tmp_path):
    done = run_trainer("solve", write_study(tmp_path), "--branches", "2,x")
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)
    assert "'x' is not a whole number" in done.stderr


@pytest.mark.parametrize("stage", ["train", "evaluate"])
def test_a_stage_out_of_order_names_the_one_before(tmp_path, capsys, stage):
    assert main([stage, str(write_study(tmp_path)), "--out", str(tmp_path / "out")]) == 2
    assert "run `generate` first" in capsys.readouterr().err


def test_an_output_folder_that_is_a_file_is_refused(tmp_path, capsys):
    study = write_study(tmp_path)
    assert main(["generate", str(study), "--out", str(study)]) == 2
    assert "cannot make this folder" in capsys.readouterr().err


def test_solve_gives_decisions_that_follow_from_its_prices(tmp_path, capsys):
    status, result = solve(capsys, write_study(tmp_path), "--branches", "2")
    assert (status, result["status"]) == (0, "optimal")
    assert result["max_loading_before"] == pytest.approx(1.566, abs=0.001)
    bus_5 = result["buses"][4]  # 94.2 MW of load: 35 $/MWh for the first MW, 100 at 47.1 MW
    assert bus_5["shed_mw"] == pytest.approx((bus_5["alpha_shed"] - 35) / 65 * 47.1, abs=0.01)
    assert bus_5["shed_mw"] > 10


def test_solve_leaves_a_harmless_outage_alone(tmp_path, capsys):
    status, result = solve(capsys, write_study(tmp_path), "--branches", "34")
    assert (status, result["status"], result["cost_per_hour"]) == (0, "secure", 0)
    assert result["lost_load_mw"] == pytest.approx(3.5)
    assert not any(bus["shed_mw"] or bus["alpha"] for bus in result["buses"])


def test_solve_reports_what_cannot_be_relieved(tmp_path, capsys):
    status, result = solve(capsys, write_study(tmp_path, costs={"shed_share": 0.01}), "--branches", "2")
    assert (status, result["status"], result["cost_per_hour"]) == (1, "infeasible", None)
    assert result["cause"]


def test_solve_refuses_a_branch_that_the_case_lacks(tmp_path, capsys):
    assert main(["solve", str(write_study(tmp_path)), "--branches", "99"]) == 2
    assert "no branch 99" in capsys.readouterr().err


@pytest.mark.skipif(not REFERENCE.exists(), reason="the reference solutions are not beside the checkout")
def test_solve_matches_the_reference_solutions(tmp_path, capsys):
    study = write_study(tmp_path, case="pglib:case118_ieee", limits={"margin": 0})
    for outage in json.loads(REFERENCE.read_text())["outages"]:
        _, result = solve(capsys, study, "--branches", ",".join(map(str, outage["branches"])))
        assert result["cost_per_hour"] == pytest.approx(outage["cost_per_hour"], rel=0.01)
        assert result["max_loading_before"] == pytest.approx(outage["max_loading_before"], rel=0.001)


@pytest.mark.parametrize("path", sorted((ROOT / "configs/studies").glob("*118*.yaml")), ids=lambda p: p.stem)
def test_the_shipped_studies_of_ieee_118_load(path):
    assert len(load_study(path).case.buses) == 118

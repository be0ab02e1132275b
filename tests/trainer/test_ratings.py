"""`limits.rating`: emergency ratings after an outage."""

import json
from dataclasses import replace

import numpy as np
import pytest

from gridshed_trainer.cli import main
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.data.meters import Meters
from gridshed_trainer.data.screening import Screen, is_harmless
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.learning.export import site_lines
from gridshed_trainer.starter import first_study
from gridshed_trainer.study.ratings import other_ratings, ratings_after
from gridshed_trainer.study.study import load_study
from tests.support.named_grid import named_study, write_case
from tests.support.raw_case import write_raw


def rated(folder, rating, **limits):
    return load_study(named_study(folder, limits={"rating": rating, **limits}))


@pytest.mark.parametrize(
    ("rating", "mva"),
    [("A", [80, 80, 70, 70, 0, 0]), ("B", [125, 125, 70, 60, 0, 40]), ("C", [150, 80, 70, 90, 0, 0])],
)
def test_a_branch_without_the_rating_keeps_a(tmp_path, rating, mva):
    assert rated(tmp_path, rating, line=0.5).limits.rate_mva.tolist() == [0.5 * one for one in mva]


def test_rating_a_holds_before_the_outage(tmp_path):
    before, a, b = (
        rated(tmp_path, "B").limits_before,
        rated(tmp_path, "A").limits,
        rated(tmp_path, "B").limits,
    )
    assert before.rate_mva.tolist() == a.rate_mva.tolist() != b.rate_mva.tolist()


def test_ratings_that_are_absent_or_below_a_are_named(tmp_path):
    assert [note for note in rated(tmp_path, "B").case.warnings if note.startswith("limits.rating")] == [
        "limits.rating: no rating B, so rating A holds after an outage too: branch 3",
        "limits.rating: rating B is below A, which the dispatch may use in full: branch 4",
    ]
    assert not any("limits.rating" in note for note in rated(tmp_path, "A").case.warnings)


def test_a_raw_file_gives_its_ratings_and_a_format_without_them_gives_a(tmp_path):
    case = load_case(str(write_raw(tmp_path)))
    assert [ratings_after(case, rating)[:2].tolist() for rating in "BC"] == [[130, 110], [140, 110]]
    assert ratings_after(replace(case, rate_b_mva=np.zeros(0)), "B")[0] == 120


@pytest.mark.parametrize(("rating", "mva", "status"), [("A", 80, "optimal"), ("B", 125, "secure")])
def test_solve_screening_and_models_go_by_one_rating(tmp_path, capsys, rating, mva, status):
    study = rated(tmp_path, rating)
    assert main(["solve", str(study.path), "--branches", "1", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["status"], result["rating"]) == (status, rating)
    assert result["max_loading_before"] == pytest.approx(110 / mva, rel=0.002)
    assert is_harmless(Screen(study).at_nominal_load(Contingency((1,))), study.limits) == (rating == "B")
    assert [line.rating_mva for line in site_lines(study, Meters(study.grid).sites[0])] == [mva, mva]


def test_the_dispatch_keeps_to_a(tmp_path):
    path = named_study(tmp_path, dispatch={"line": 0.65}, limits={"rating": "B"})
    with (tmp_path / "named.m").open("a") as case:
        case.write("mpc.gencost = [2 0 0 2 10 0; 2 0 0 2 10 0; 2 0 0 2 50 0];\n")
    assert abs(load_study(path).nominal.from_mva[0]) == pytest.approx(0.65 * 80, abs=0.1)


def test_only_a_rating_in_use_enters_the_fingerprint(tmp_path):
    plain = load_study(named_study(tmp_path))
    a, b, c = (rated(tmp_path, rating) for rating in "ABC")
    other_b = [replace(one, case=replace(one.case, rate_b_mva=one.case.rate_b_mva + 1)) for one in (a, b)]
    assert fingerprint(plain) == fingerprint(a) == fingerprint(other_b[0])
    assert len({fingerprint(study) for study in (a, b, c, other_b[1])}) == 4


def test_init_points_out_ratings_that_differ(tmp_path):
    text, warnings = first_study(str(write_case(tmp_path)), None, one_point=True)
    (note,) = [warning for warning in warnings if "limits.rating" in warning]
    assert "rating B differs from A on 4 of 6 branches (86% to 156% of A)" in note
    assert "rating C differs from A on 2 of 6" in note
    assert "\n  rating: A " in text
    assert other_ratings(load_case("pglib:case30_ieee")) is None

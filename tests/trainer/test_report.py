"""report.html, the layout of its network, and the `report` command."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from gridshed_trainer.cli import main
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.report.charts import BOTTOM, TOP, Series, chart
from gridshed_trainer.report.layout import place_buses
from gridshed_trainer.report.render import render, write_page
from tests.support.browser import CHROMIUM, chromium
from tests.support.studies import write_study

HOSTILE = """</title></script><img src=x.png onerror=alert(1)><!-- {{ 7 * 7 }} &amp; "ü'"""
SECTIONS = "verdict network closed-loop loading uncovered accuracy training identifiability failures"


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """One barely trained bus, which misses the gate. Losing branch 1 collapses the grid."""
    out = tmp_path_factory.mktemp("built")
    study = write_study(
        out,
        contingencies=[{"branches": [2]}, {"branches": [20]}, {"branches": [1]}, {"generators": [2]}],
        samples=20,
        training={"buses": [5], "hidden": [4], "epochs": 1, "loss": "absolute"},
        evaluation={"samples": 2, "unseen_pairs": 0, "quiet_hours": 0},
        gate={"relieved_pct_min": 99},
    )
    study.write_text(f"{study.read_text()}name: {json.dumps(HOSTILE)}\n")
    assert main(["build", str(study), "--out", str(out), "--workers", "1"]) == 1
    return out


@pytest.fixture
def report(built):
    return json.loads((built / "report.json").read_text())


@pytest.fixture(scope="module")
def case():
    return load_case("pglib:case30_ieee")


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    if not CHROMIUM:
        pytest.skip("chromium is not installed")
    with chromium(tmp_path_factory.mktemp("profile")) as tab:
        yield tab


def without_figures(value):
    if isinstance(value, dict):
        whole = ("loading_before_pct", "loading_after_pct", "identifiability")
        return {key: None if key in whole else without_figures(part) for key, part in value.items()}
    if isinstance(value, list):
        return [without_figures(part) for part in value]
    return None if isinstance(value, float) else value


def without_lists(value):
    if isinstance(value, dict):
        return {key: without_lists(part) for key, part in value.items()}
    return [] if isinstance(value, list) else value


def test_a_missed_gate_still_gives_the_page_and_the_analysis(built, report):
    page = (built / "report.html").read_text()
    assert "<h2>Not cleared</h2>" in page
    assert report["gate"]["misses"][0] in page
    assert "Buses with a model: 1 of the 22" in page
    assert "the grid collapses before any agent can act" in page
    assert report["dataset"]["failures"][0]["cause"] in page
    assert [bus["bus"] for bus in report["identifiability"]["buses"]] == [5]
    assert report["identifiability"]["left_out"]["generators"] == ["generator 2"]


def test_no_gate_is_not_shown_as_a_pass(report, case):
    met = [report["gate"]["checks"][0] | {"passed": True}]
    unchecked, cleared = (
        render(report | {"gate": {"cleared": True, "checks": checks, "misses": []}}, case)
        for checks in ([], met)
    )
    assert "No gate was stated" in unchecked
    assert "<h2>Cleared" not in unchecked
    assert "<h2>Cleared" in cleared


def test_the_command_draws_the_same_page_from_report_json_alone(built, tmp_path):
    (tmp_path / "report.json").write_bytes((built / "report.json").read_bytes())
    assert main(["report", str(built / "study.yaml"), "--out", str(tmp_path)]) == 0
    assert (tmp_path / "report.html").read_bytes() == (built / "report.html").read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (None, "cannot be read"),
        ({"case": "case118_ieee"}, "is a report on case118_ieee"),
        ({"gate": {}}, "is damaged"),
        ({"closed_loop": 3}, "is damaged"),
        ({"training": [{"bus": 999, "seconds": 1}]}, "does not fit"),
    ],
)
def test_a_bad_report_is_refused_and_the_old_page_stays(built, report, tmp_path, capsys, change, cause):
    if change:
        (tmp_path / "report.json").write_text(json.dumps(report | change))
    (tmp_path / "report.html").write_text("old")
    assert main(["report", str(built / "study.yaml"), "--out", str(tmp_path)]) == 2
    assert cause in capsys.readouterr().err
    assert (tmp_path / "report.html").read_text() == "old"


def test_the_page_loads_with_no_error_and_no_request(tab, built):
    tab.open(built / "report.html")
    assert tab.run("[...document.querySelectorAll('section')].map(s => s.id)") == SECTIONS.split()
    assert tab.run("document.querySelectorAll('.chart').length") >= 10
    assert tab.complaints == []
    assert tab.requests == [(built / "report.html").as_uri()]


def test_the_browser_would_notice_an_error_and_a_request(tab, tmp_path):
    (tmp_path / "bad.html").write_text("<img src=absent.png><script>missing()</script>")
    tab.open(tmp_path / "bad.html")
    assert "missing" in str(tab.complaints)
    assert (tmp_path / "absent.png").as_uri() in tab.requests


def test_the_reader_picks_an_outage_and_zooms(tab, built, report):
    tab.open(built / "report.html")
    outages = {outage["name"]: outage for outage in report["closed_loop"]["outages"]}
    assert outages["branch 2"]["sheds"]
    for index, option in enumerate(tab.run("[...menu.options].map(option => option.text)")):
        outage = outages.pop(option.partition(" (")[0])
        tab.run(f"menu.selectedIndex = {index}; menu.dispatchEvent(new Event('change'))")
        listed = tab.run("[...byId('sheds').rows].map(row => [...row.cells].map(cell => +cell.textContent))")
        assert listed == [list(shed.values()) for shed in outage.get("sheds", [])]
        assert tab.run("map.querySelectorAll('.optimum').length") == len(listed)
        tab.run("byId('zoom-outage').click(); byId('zoom-all').click()")
    assert not outages
    whole = tab.run("map.viewBox.baseVal.width")
    assert tab.run("byId('zoom-in').click(); map.viewBox.baseVal.width") < whole
    assert tab.complaints == []


def test_the_cases_names_are_shown_as_text(tab, report, case, tmp_path):
    names = {2: "Mill", 5: HOSTILE}
    named = replace(case, bus_names=tuple(names.get(bus, f"B{bus}") for bus in range(1, 31)))
    report["settings"]["limits"]["rating"] = "B"
    write_page(tmp_path / "report.html", report, named)
    tab.open(tmp_path / "report.html")
    assert "rating B holds" in tab.run("document.querySelector('header').textContent")
    assert "B1 to Mill" in tab.run("byId('uncovered').textContent")
    assert tab.run("menu.options[0].text").startswith("branch 2: B1 to B3 (")
    for section in ("accuracy", "training", "map"):
        assert f"5 ({HOSTILE})" in tab.run(f"byId('{section}').textContent")
    assert tab.run("[document.images.length, document.scripts.length]") == [0, 2]
    assert tab.complaints == []


def test_names_stay_text(tab, report, case, tmp_path):
    report["case"] = report["gate"]["misses"][0] = report["dataset"]["failures"][0]["scenario"] = HOSTILE
    for outage in report["closed_loop"]["outages"]:
        outage["name"] = outage["uncovered"] = HOSTILE
    write_page(tmp_path / "report.html", report, case)
    tab.open(tmp_path / "report.html")
    assert tab.run("document.querySelector('h1').textContent") == HOSTILE
    assert tab.run("document.title").startswith(HOSTILE)
    assert tab.run("menu.options[0].text").startswith(HOSTILE)
    assert tab.run("[document.images.length, document.scripts.length]") == [0, 2]
    assert tab.complaints == []


@pytest.mark.parametrize("empty", [without_figures, without_lists])
def test_every_figure_may_be_missing_and_every_list_empty(tab, report, case, tmp_path, empty):
    write_page(tmp_path / "report.html", empty(report), case)
    tab.open(tmp_path / "report.html")
    assert tab.complaints == []
    text = tab.run("document.querySelector('main').innerText").replace("None of the", "")
    assert not [word for word in ("None", "NaN", "null", "undefined") if word in text]


def test_a_chart_puts_values_at_their_heights_and_skips_missing_ones():
    drawn = chart("", "bus", [1, 2, 3], Series("", "dots", "ours", [[-10, None, 40]]))
    assert (drawn.levels[0], drawn.levels[-1]) == ((BOTTOM, "-10"), (TOP, "40"))
    assert [float(dot.split()[1]) for dot in drawn.paths[0][1].split("h0")[:-1]] == [BOTTOM, TOP]
    assert chart("", "bus", [1], Series("", "dots", "ours", [[None]])) is None


def test_the_layout_repeats_keeps_buses_apart_and_branches_short():
    case = load_case("pglib:case118_ieee")
    places = place_buses(case)
    assert np.array_equal(places, place_buses(case))
    lengths = np.linalg.norm(places[case.branches.from_bus] - places[case.branches.to_bus], axis=1)
    assert pdist(places).min() > 0.15 * np.median(lengths)
    assert lengths.max() < 0.5 * pdist(places).mean()


def test_the_layout_places_buses_that_no_branch_reaches(case):
    few = replace(case.branches, from_bus=case.branches.from_bus[:5], to_bus=case.branches.to_bus[:5])
    assert pdist(place_buses(replace(case, branches=few))).min() > 0.05

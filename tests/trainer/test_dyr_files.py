"""PSS/E dynamic data, on the two-area case that ships with ANDES."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.dynamics import library
from gridshed_trainer.dynamics.dyr import read_dyr
from gridshed_trainer.dynamics.plant import Switching, TimeDomainPlant
from gridshed_trainer.grid.case import Contingency
from tests.support.studies import small_study

KUNDUR = Path(find_spec("andes").origin).parent / "cases" / "kundur"
GENROU = "1 'GENROU' 1  8 0.03 0.4 0.05\n  6.5 0 1.8 1.7 0.3 0.55 0.25 0.06 0 0 /\n"
TGOV1 = "1 'TGOV1' 1  0.05 0.5 1.0 0 2.1 7 0 /\n"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    keys = {"case": str(KUNDUR / "kundur.raw"), "dispatch": "case", "contingencies": [{"all": "branches"}]}
    return small_study(tmp_path_factory.mktemp("study"), **keys)


@pytest.fixture
def dyr(tmp_path):
    def write(text):
        (tmp_path / "grid.dyr").write_text(text, encoding="utf-8")
        return tmp_path / "grid.dyr"

    return write


def plant_of(study, path, *script):
    return TimeDomainPlant(
        study, study.nominal, script, np.random.default_rng(0), path, load_exponents=(2, 2)
    )


def test_a_trip_swings_as_it_does_with_the_readers_and_the_solver_of_andes(study, dyr):
    import andes

    text = (KUNDUR / "kundur_full.dyr").read_text()
    path = dyr("\n".join(line for line in text.split("\n") if "Toggle" not in line))
    options = {"setup": False, "no_undill": True, "no_output": True, "default_config": True}
    with np.errstate():
        system = andes.load(str(KUNDUR / "kundur.raw"), addfile=str(path), **options)
        system.add("Toggle", {"model": "Line", "dev": system.Line.idx.v[6], "t": 0.1})
        library.generate_code(system)
        system.setup()
        system.PV.p0.v[:] = study.nominal.pg_mw[1:4] / 100  # our power flow shares the slack
        system.PFlow.run()
        system.TDS.config.tf, system.TDS.config.tstep, system.TDS.config.no_tqdm = 5.0, 1 / 120, 1
        assert system.TDS.run()
    series, (near, far) = system.dae.ts, system.Bus.a.a[[0, 2]]
    times_s = np.arange(4, 151) / 30
    theirs = np.interp(times_s, series.t, series.y[:, near] - series.y[:, far])

    plant = plant_of(study, path, Switching(0.1, Contingency((7,))))
    ours = np.array([plant.step().va_rad[[0, 2]] @ [1, -1] for _ in range(150)])[3:]
    assert np.ptp(theirs) > 0.05
    assert np.abs(ours - theirs).max() < 0.02 * np.ptp(theirs)


def test_the_values_arrive_on_the_units_own_base(study, dyr):
    machines = plant_of(study, dyr(GENROU + TGOV1)).machines
    first = machines[0]
    assert (first.rating_mva, first.exciter, first.governor.values["T3"]) == (900, None, 7)
    assert [first.generator.values[name] for name in ("M", "Td10", "xq1", "xq2")] == [13, 8, 0.55, 0.25]
    assert all(machines[row].exciter and machines[row].governor for row in (1, 2, 3))


@pytest.mark.parametrize(
    "text",
    [
        "\ufeff" + GENROU.replace("\n", "\r\n"),
        "@! BUS 'MODEL' ID\n/ O'Hare's unit\n\n" + GENROU.replace("/", "/ it's unit 1 / new"),
        "1,\"genrou\",'1 ',8.,.3E-01,4D-1,0.05,\n6.5,0,1.8,1.7,0.3,0.55,0.25,0.06,0,0/",
        GENROU.replace("'", "").replace(" ", "\t"),
    ],
)
def test_every_spelling_gives_the_same_data(study, dyr, text):
    assert read_dyr(study, dyr(text)).units == read_dyr(study, dyr(GENROU)).units


def test_what_is_not_simulated_is_named(study, dyr, caplog):
    others = (
        "1 'ESAC6A' 1 1 2 3 /\n1 'GGOV1' 1 1 2 /\n1 'PSS2A' 1 1 /\n7 'CLODBL' * 1 2 /\n2 'REGCA1' 1 1 /\n"
    )
    path = dyr(GENROU + others + GENROU.replace("1 'GENROU' 1", "3 'GENROU' G9"))
    plant = plant_of(study, path)
    for words in (
        "ESAC6A here, so a typical exciter stands in: bus 1",
        "GGOV1 here, so a typical governor stands in: bus 1",
        "PSS2A here, so it is left out: bus 1",
        "CLODBL is not simulated: bus 7",
        "REGCA1 here, so the unit injects a constant power: bus 2",
        "GENROU is left out, as the case has no unit of that id: bus 3",
        "so it gets typical data: buses 3, 4",
    ):
        assert words in caplog.text
    assert sorted(plant.machines) == [0, 2, 3]
    assert plant.machines[0].governor.model == "TGOV1"
    assert plant.step().pg_mw == pytest.approx(study.nominal.pg_mw, abs=1e-3)


@pytest.mark.parametrize(
    ("record", "role", "expected"),
    [
        ("'TGOV1' 1 0.05 0.5 0.3 0 2.1 7 0", "governor", {"VMAX": 0.3}),  # below the unit's output
        (
            "'HYGOV' 1 0.05 0.4 5 0.05 0.5 0.2 0.5 0 1.2 1.1 0.5 0.08",
            "governor",
            {"At": 1.1},
        ),  # and so is this
        ("'ESDC1A' 1 0 46 0.06 0 0 9 -9 1 0.46 0.1 1 0 3.1 0.33 2.3 0.1", "exciter", {"KA": 46}),
        (
            "'ESST1A' 1 1 1 0.02 0.1 -0.1 1 10 0 0 210 0.02 6 -6 6 -5 0.04 0 1 4 6",
            "exciter",
            {"KA": 210, "TB": 10},
        ),
        (
            "'ESAC1A' 1 0.01 0 0 400 0.02 14 -14 0.8 0.03 1 0.2 0.38 1 4.2 0.1 3.1 0.03 9 -9",
            "exciter",
            {"KA": 400},
        ),
    ],
)
def test_a_control_starts_at_rest(study, dyr, record, role, expected):
    plant = plant_of(study, dyr(f"{GENROU}1 {record} /"))
    assert expected.items() <= getattr(plant.machines[0], role).values.items()
    assert [plant.step() for _ in range(30)][-1].from_mva == pytest.approx(study.nominal.from_mva, abs=0.01)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", None, "no record is for a unit of kundur"),
        ("Dynamic data of 2024\n" + GENROU, 1, "cannot read"),
        (GENROU.replace("/", "") + TGOV1, 1, "does not end with a /"),
        (GENROU + TGOV1[:-4], 3, "cut off"),
        (GENROU.replace("U'", "U"), 1, "a quote is not closed"),
        (GENROU.replace("6.5", "6,5"), 1, "15 values, and the model takes 14"),
        (GENROU.replace("6.5", "six"), 1, "H is 'six'"),
        (GENROU.replace("6.5", "1e999"), 1, "not a finite number"),
        (GENROU.replace("6.5", "0"), 1, "H must be above 0"),
        (GENROU.replace("0.06", "0.26"), 1, "must rise in the order"),
        (GENROU + TGOV1.replace("2.1", "-2.1"), 3, "T2 is -2.1"),
        (GENROU + TGOV1 + TGOV1, 4, "has its governor already, TGOV1 on line 3"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(study, dyr, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_dyr(study, dyr(text))
    assert (caught.value.file.name, caught.value.line) == ("grid.dyr", line)

"""Contingency lists in PSS/E's .con format."""

import random
import re
import time

import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.data.fingerprint import fingerprint
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.study.outage_list import read_list
from gridshed_trainer.study.study import load_study
from tests.support.named_grid import named_study, write_case
from tests.support.raw_case import write_raw

SOUND = "CONTINGENCY 'SOUND'\n OPEN LINE FROM BUS 3 TO BUS 4\nEND\n"  # branch 5
COMMENTED = """\
/PSS(R)E 35
COM the planner's list
// TARA's kind, /* and one that is never closed
! one more
# and another
/* taken out for now
CONTINGENCY 'OLD'
 OPEN LINE FROM BUS 2 TO BUS 3
END
*/
BUSNUMBERS
contingency 'O'HARE 1/2' / two at once
\ttrip line from bus 1 to bus 2 ckt 1/the first
  COM between the actions
  REMOVE UNIT 'A ' FROM BUS 3 /* and a unit
end ! of this one
CONTINGENCY G7 0.01 2.0
 REMOVE MACHINE 1 FROM BUS 7 # a peaker
END
END
"""


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return load_case(str(write_raw(tmp_path_factory.mktemp("raw"))))


@pytest.fixture
def read(tmp_path, case):
    def read(text, name="list.con", encoding="utf-8", case=case):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_list(tmp_path / name, case)

    return read


def one(*actions):
    return "\n".join(["CONTINGENCY 'ONE'", *actions, "END\n"])


@pytest.mark.parametrize(
    ("action", "branches", "units"),
    [
        ("OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1", (1,), ()),
        ("Disconnect Line From Bus 1 To Bus 2 Ckt 'b2'", (2,), ()),
        ("TRIP BRANCH FROM 2 TO 1", (1,), ()),
        ('OPEN LINE FROM BUS 5, TO BUS 2, TO BUS 0, CKT "1 "', (6,), ()),
        ("OPEN LINE FROM BUS 'NORTH, A/B  230.00' TO BUS \u2018mühle\u2019 CKT B2", (2,), ()),
        ("OPEN BRANCH FROM BUS 7 TO BUS 3 TO BUS 5 CKT T", (9, 10, 11), ()),
        ("DISCONNECT THREEWINDING AT BUS 5 TO BUS 3 TO BUS 7 CKT T", (10,), ()),
        ("OPEN WND 2 FROM BUS 3 TO BUS 7 TO BUS 5 CKT T", (11,), ()),
        ("REMOVE MACHINE A FROM BUS 3", (), (2,)),
        ("trip unit '1 ' at bus G", (), (4,)),
        ("DISCONNECT BUS 3", (3, 5, 7, 9), (2,)),
    ],
)
def test_the_usual_spellings(read, action, branches, units):
    assert read(one(action)) == ([Contingency(branches, units)], [])


@pytest.mark.parametrize(
    ("name", "encoding", "newline"),
    [("a.con", "utf-8", "\n"), ("A.CON", "utf-16", "\r\n"), ("a.txt", "utf-8", "\r\n")],
)
def test_comments_are_not_read(read, name, encoding, newline):
    expected = [Contingency((1,), (2,)), Contingency((), (4,))]
    assert read(COMMENTED.replace("\n", newline), name, encoding) == (expected, [])


def test_a_table_may_still_be_named_con(read):
    assert read("branch\n2\n") == ([Contingency((2,))], [])


@pytest.mark.parametrize(
    "action",
    [
        "SET BUS 2 LOAD TO 0 MW",
        "REMOVE LOAD 1 FROM BUS 2",
        "REMOVE SWSHUNT FROM BUS 6",
        "CLOSE LINE FROM BUS 1 TO BUS 3",
        "OPEN LINE FROM BUS 1 TO BUS 2 CKT &1",
        "OPNE LINE FROM BUS 2 TO BUS 3",
        "DECREASE BUS 3 GENERATION BY 5 MW DISPATCH\n BUS 1 100\nEND",
    ],
)
def test_an_action_that_cannot_be_carried_out_is_named_and_takes_its_contingency_along(read, action):
    outages, (warning,) = read(one("OPEN LINE FROM BUS 1 TO BUS 2", action) + SOUND)
    assert outages == [Contingency((5,))]
    assert f"list.con:3: CONTINGENCY 'ONE' is left out, because of {action.splitlines()[0]}: " in warning


@pytest.mark.parametrize(
    ("text", "outages", "note"),
    [
        (one(), 1, ":1: CONTINGENCY 'ONE' is left out: it takes nothing out"),
        (one("OPEN LINE FROM 4 TO 3"), 1, ":4: CONTINGENCY 'SOUND' counts once: line 1 gives the same"),
        (
            one("OPEN LINE FROM 1 TO 3", "OPEN LINE FROM 2 TO 3"),
            2,
            ":2: OPEN LINE FROM 1 TO 3 changes nothing",
        ),
        (one("REMOVE UNIT 1 FROM BUS 7 DISPATCH", "BUS 1 100", "END"), 2, ":2: the DISPATCH of"),
        ("DEFAULT DISPATCH\nSUBSYSTEM 'A'\nEND\n", 1, ":1: DEFAULT DISPATCH is left out"),
        ("DOUBLE BRANCH IN AREA 1\n", 1, ":1: DOUBLE BRANCH IN AREA 1 is left out"),
        ("SINGLE BRANCH IN ZONE 1\n", 1, "not by 'ZONE'"),
        ("SINGLE BRANCH IN AREA 9\n", 1, "covers nothing"),
        ("SINGLE BRANCH IN SUBSYSTEM 'A'\n", 1, "needs list.sub"),
    ],
)
def test_nothing_is_dropped_in_silence(read, text, outages, note):
    found, (warning,) = read(text + SOUND)
    assert len(found) == outages
    assert note in warning


def test_a_long_list_still_names_all_that_is_left_out(read):
    _, warnings = read(
        "".join(f"CONTINGENCY S{k}\nREMOVE SHUNT FROM BUS 5\nEND\n" for k in range(99)) + SOUND
    )
    assert len(warnings) == 31
    assert re.findall(r"CONTINGENCY S(\d+)", " ".join(warnings)) == list(map(str, range(99)))


@pytest.mark.parametrize(
    ("text", "branches", "units"),
    [
        ("SINGLE BRANCH IN AREA 2", [5, 6], []),
        ("SINGLE LINE IN AREAS 1 2 KVRANGE 200 400\nSKIP\n20 TO 10 CKT 2\nEND", [1, 3], []),
        ("SINGLE TIE FROM AREA 1\nSINGLE MACHINE IN KV 230", [4], [1, 2]),
        ("SINGLE BRANCH IN SUBSYSTEM 'River side'\nsingle unit in subsystem low\nEND", [3, 4], [3]),
    ],
)
def test_automatic_lists(read, tmp_path, text, branches, units):
    (tmp_path / "list.sub").write_text(
        "COM\nSUBSYSTEM 'RIVER SIDE'\n BUS 20\n BUSES 30 40\nEND\nSYSTEM LOW\n AREA 2\nEND\nEND\n"
    )
    expected = [Contingency((k,)) for k in branches] + [Contingency((), (k,)) for k in units]
    assert read(text, case=load_case(str(write_case(tmp_path)))) == (expected, [])


def test_an_automatic_list_trips_a_transformer_whole_and_nothing_that_is_out(read):
    outages, _ = read("SINGLE BRANCH IN AREA 1")
    assert [outage.branches for outage in outages] == [(1,), (2,), (3,), (5,), (6,), (7,), (8,), (9, 10, 11)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("COM nothing\nEND\n", ": the list gives no outage"),
        (one("SET BUS 2 LOAD TO 0 MW"), ":2: the list gives no outage: .*SET BUS 2 LOAD TO 0 MW"),
        (SOUND + SOUND[:-4], ":4: CONTINGENCY 'SOUND' has no END; is the file cut off"),
        (SOUND[:-4] + SOUND, ":3: expected END for CONTINGENCY 'SOUND' of line 1"),
        (SOUND + "OPEN LINE FROM BUS 1 TO BUS 2\n", ":4: .*must stand between CONTINGENCY and its END"),
        ("CONTINGENCY A TRIP BUS 2\nTRIP BUS 4\nEND\n", ":1: .*a line of its own"),
        (one("OPEN LINE FROM BUS 1 TO BUS 99", "TRIP BUS 98"), r":2: .*bus 99 is not in grid \(.*line 3\)"),
        (one("OPEN LINE FROM BUS 1 TO BUS 6"), ":2: .*no branch between buses 1 and 6"),
        (one("OPEN LINE FROM BUS 1 TO BUS 2 CKT 7"), ":2: .*no circuit '7'.*choose from 1, B2"),
        (one("OPEN LINE FROM BUS 1 TO BUS 2 B2"), ":2: .*expected the form OPEN BRANCH"),
        (one("OPEN THREEWINDING AT BUS 2 TO BUS 5"), ":2: .*all three buses"),
        (one("REMOVE UNIT FROM BUS 3"), ":2: .*give the unit: there are several"),
        (one("TRIP BUS 'MUHLE'"), ":2: .*unknown bus.*did you mean 'MÜHLE'"),
        pytest.param("COM " + "x" * 2000, ":1: .*limit of 2000 characters", id="long line"),
        pytest.param("\n" * 500_001, ": .*limit of 500000 lines", id="many lines"),
        pytest.param("SINGLE BRANCH IN AREA 1\n" * 101, ":101: .*limit of 100 automatic", id="many lists"),
    ],
)
def test_a_faulty_list_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=r"list\.con" + message):
        read(text)


def test_a_study_gets_the_outages_and_the_warnings(tmp_path):
    (tmp_path / "list.con").write_text(one("TRIP LINE FROM BUS 10 TO BUS 20 CKT 2") + one("BLOCK DC 1"))
    study = load_study(named_study(tmp_path, contingencies=[{"file": "list.con"}]))
    assert "because of BLOCK DC 1" in study.case.warnings[-1]
    assert fingerprint(study) == fingerprint(
        load_study(named_study(tmp_path, contingencies=[{"branches": [2]}]))
    )


def test_a_damaged_list_gives_sound_outages_or_a_located_refusal(read, case):
    rng, refused = random.Random(13), []
    text = COMMENTED + one("OPEN WND 2 FROM 3 TO 7 TO 5 CKT T", "TRIP BUS 'C 230' DISPATCH", "END")
    words = re.findall(r"\S+|\s+", text + "SKIP\n1 TO 2\nEND\nSINGLE TIE FROM AREAS 1 2 KV 230\n")
    odd = [
        "'",
        '"',
        "''",
        "\n",
        "/*",
        "*/",
        "\0",
        "-1",
        "0",
        "1e999",
        "9" * 400,
        "²",
        "٣",
        "ß",
        "\x85",
        "' " * 900,
    ]
    for _ in range(600):
        damaged = words[: rng.choice([None, None, None, rng.randrange(1, len(words))])]
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(damaged) + 1)
            damaged[at : at + rng.randint(0, 2)] = rng.choices(rng.choice([odd, words]), k=rng.randint(0, 2))
        started = time.process_time()
        try:
            outages, _ = read("".join(damaged))
        except InputError as error:
            refused.append(str(error))
        else:
            assert all(outage.branches or outage.generators for outage in outages)
            assert all(case.branches.in_service[row - 1] for outage in outages for row in outage.branches)
        assert time.process_time() - started < 2
    assert 100 < len(refused) < 500
    assert all(re.fullmatch(r".*list\.con(:\d+)?: .+", message) for message in refused)

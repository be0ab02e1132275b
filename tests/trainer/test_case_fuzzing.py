"""Seeded damage to case files. Each loads soundly or is refused with its name, and soon."""

import os
import random
import re
import time

import numpy as np
import pytest

from gridshed_agent.errors import InputError
from gridshed_trainer.grid.departure import departure
from gridshed_trainer.grid.readers import load_case
from gridshed_trainer.ols.dispatch import case_dispatch
from tests.support.files import anew
from tests.support.grids import ODDITIES
from tests.support.old_raw import raw_23, raw_29
from tests.support.raw_case import raw_text
from tests.support.small_raw import DEVICES, raw, rawx

pytestmark = pytest.mark.filterwarnings("error")

ROUNDS = int(os.environ.get("GRIDSHED_FUZZ_ROUNDS", "150"))
SLOW_S = 2.0  # of processor time
STATE = ((1.02, 0.0), (1.0, -2.0), (0.99, -3.0))
STATEMENTS = """
mpc.dcline = [7 33 1 10 9 0 0];
define_constants;
if 1 > 0, mpc.bus(2:end, PD) = mpc.bus(2:end, PD) .* 1.01; else, return; end
"""
SEEDS = {
    "a.m": ODDITIES.read_text() + STATEMENTS,
    "23.raw": raw_23(state=STATE, b=-0.08, angle=2, tab=1, dc=DEVICES["dc"], table="1,0.9,0.8,1.1,1.2"),
    "29.raw": raw_29(state=STATE, dc=DEVICES["dc"], mtdc=DEVICES["mtdc"]),
    "30.raw": raw(30, state=STATE, **DEVICES | {"table": "1,0.9,0.8,1.1,1.2"}),
    "33.raw": raw_text(33),
    "34.raw": raw(34, state=STATE, ends="0,-0.2,0,0", **DEVICES),
    "35.raw": raw_text(35),
    "a.rawx": rawx(devices=True),
}
NUMBERS = "0 -1 1 2 3 4 7 0.5 -0.5 1e-99 1e14 -1e14 1e308 1e999 99999999999999999999 NaN Inf"
JUNK = (
    *NUMBERS.split(),
    *"'\"/,;:()[]{}=%Q\n\\é\0",
    "",
    "null",
    "true",
    "[]",
    "{}",
    "end",
    '"\\ud800"',
    "...",
)


def damaged(text, rng):
    for _ in range(rng.choice((1, 1, 2, 4))):
        kind, lines = rng.random(), text.split("\n")
        if kind < 0.8:
            pattern, pool = (r"-?[\d.]+", NUMBERS.split()) if kind < 0.55 else (r"[\w.]+|\S", JUNK)
            if found := list(re.finditer(pattern, text)):
                token = rng.choice(found)
                text = text[: token.start()] + rng.choice(pool) + text[token.end() :]
        elif kind < 0.95:
            at = rng.randrange(len(lines))
            lines[at : at + 1] = rng.choice(([], [lines[at]] * 2, [rng.choice(lines)]))
            text = "\n".join(lines)
        else:
            text = text[: rng.randrange(len(text) + 1)]
    return text


def read(path, text):
    """The case, or None if it is refused."""
    anew(path).write_text(text, encoding="utf-8")
    start, case, refusal = time.process_time(), None, None
    try:
        case = load_case(str(path))
    except InputError as error:
        refusal = str(error)
    assert time.process_time() - start < SLOW_S
    if refusal is not None:
        assert refusal.startswith(str(path))
        assert len(refusal.encode()) < 600
    return case


@pytest.mark.parametrize("name", SEEDS)
def test_damage_is_read_soundly_or_refused(tmp_path, name):
    rng, loaded = random.Random(name), 0
    assert read(tmp_path / name, SEEDS[name])
    for _ in range(ROUNDS):
        if case := read(tmp_path / name, damaged(SEEDS[name], rng)):
            loaded += 1
            buses, branches = case.buses, case.branches
            for values in (
                buses.pd_mw,
                buses.fixed_mva,
                branches.x_pu,
                branches.tap,
                branches.end_shunts_mva,
            ):
                assert np.isfinite(values).all()
            departure(case, case_dispatch(case))
    assert 0 < loaded < ROUNDS


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.rawx", "[" * 100_000),
        ("a.rawx", '{"a":' * 100_000),
        ("a.rawx", "[" + "[]," * 1_000_001),
        ("a.rawx", rawx().replace("230", "9" * 100_000, 1)),
        ("a.raw", raw(mtdc="'M',1e14,1e14,1e14,1")),
        ("a.raw", raw(34, table="1,1,1,0\n" + "1,1,0\n" * 50_000)),
        ("a.raw", raw().replace("'WEST'", "'" * 1_900 + "x")),
        ("a.raw", raw().replace("WEST", "x" * 3_000)),
        ("a.m", "mpc.bus = " + "(" * 100_000),
        ("a.m", "mpc.bus = 1:1e14;"),
        ("a.m", "a = [1 1];" + "a = [a a; a a];" * 40),
    ],
    ids=range(11),
)
def test_a_file_past_the_limits_ends_soon(tmp_path, name, text):
    case = read(tmp_path / name, text)
    assert case is None or "'''" in text

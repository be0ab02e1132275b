"""The time quality of a synchrophasor stream, and leap seconds."""

import calendar
import cmath
import math
from dataclasses import replace

import pytest

from tests.support.pmu import PHASE_V, Station, cfg_frame, current_for, framed
from tests.support.pmu_session import session_for

V1 = cmath.rect(PHASE_V, 0.4)
NORTH = Station({"V1": V1, "I1": current_for(50, 0, V1)})
SOUTH = Station({"I1": current_for(100, 30, V1)}, "SOUTH", 62)
SIGNALS = {"pg_mw": {"current": "I1"}, "pd_mw": {"pmu": 62, "voltage_pmu": 61, "current": "I1"}}
PENDING, OCCURRED, DELETES = 0x10, 0x20, 0x40
NEW_YEAR, MID_MONTH = calendar.timegm((2017, 1, 1, 0, 0, 0)), calendar.timegm((2017, 3, 14, 9, 0, 0))


class Stream:
    def __init__(self, **keys):
        self._session = session_for(SIGNALS, pmu=61, **keys)
        assert not list(self._session.receive(cfg_frame(NORTH, SOUTH), -3, 0))

    def send(self, ts=MID_MONTH, now_s=0, wall_ts=None, quality=0, north=0, south=0):
        body = replace(NORTH, status=north).data() + replace(SOUTH, status=south).data()
        return list(self._session.receive(framed(0, body, ts, quality=quality), now_s, wall_ts or ts))

    def powers(self, **fields):
        values = self.send(**fields)[-1].values
        return [None if math.isnan(values[name]) else round(values[name], 2) for name in SIGNALS]

    def dropped(self, frames):
        """The kinds of error, for frames of (ts, now_s, wall_ts, quality)."""
        return [item.kind for frame in frames for item in self.send(*frame) if isinstance(item, Exception)]


@pytest.mark.parametrize("pmu", ["north", "south"])
@pytest.mark.parametrize("code", range(8))
def test_a_power_across_two_pmus_needs_both_within_10_microseconds(pmu, code):
    assert Stream().powers(**{pmu: code << 6}) == [50, 100 if code <= 3 else None]


@pytest.mark.parametrize("code", range(16))
def test_and_the_frame_too_whatever_its_leap_flags(code):
    for flags in (0, PENDING, OCCURRED | DELETES):
        assert Stream().powers(quality=flags | code) == [50, 100 if code <= 5 else None]


def test_an_unlocked_clock_counts_only_with_a_stated_error():
    assert [Stream().powers(south=status)[1] for status in (0x10, 0x30, 0x30 | 2 << 6)] == [None, None, 100]


def test_the_limit_is_a_setting_and_the_refusal_names_it():
    assert [Stream(max_time_error_s=1e-4).powers(south=code << 6)[1] for code in (4, 5)] == [100, None]
    assert Stream(max_time_error_s=None).powers(south=7 << 6, quality=15) == [50, 100]
    assert Stream(accept_unsynchronised=False).powers(north=6 << 6) == [None, None]
    cause = (
        "pd_mw is not taken: PMU 62 reports a time error of up to 10 ms (STAT 0x0180), past max_time_error_s"
    )
    assert Stream().send(south=6 << 6)[0].args == ("bad_status", cause)


def leap(at_ts, rate, before, after, step_s=-1, host_step_s=-1):
    for n in range(-2 * rate, 2 * rate):
        now_s, past = n / rate, n >= 0
        ts = at_ts + now_s + 1e-7
        yield ts + past * step_s, now_s, ts + past * host_step_s, after if past else before


@pytest.mark.parametrize("rate", [1, 10, 30])
@pytest.mark.parametrize(
    ("at_ts", "before", "after"),
    [
        (NEW_YEAR, PENDING, PENDING),
        (NEW_YEAR + 1, PENDING, OCCURRED),
        (NEW_YEAR, 0, 0),
        (NEW_YEAR + 47, OCCURRED, OCCURRED),
        (MID_MONTH, PENDING, 0),  # a test set's leap
        (MID_MONTH + 0.5, 0, OCCURRED),
    ],
)
def test_a_leap_second_costs_no_frame(rate, at_ts, before, after):
    assert Stream().dropped(leap(at_ts, rate, before, after)) == []


@pytest.mark.parametrize(("step_s", "direction"), [(-1, 0), (1, DELETES)])
def test_nor_does_a_host_that_misses_the_leap(step_s, direction):
    frames = leap(NEW_YEAR, 10, PENDING | direction, OCCURRED | direction, step_s, host_step_s=0)
    assert Stream(max_skew_s=0.5).dropped(frames) == []


def test_frames_lost_at_the_leap_hide_nothing_after_them():
    frames = [frame for frame in leap(NEW_YEAR, 30, PENDING, OCCURRED) if not -0.3 < frame[1] < 0.3]
    assert Stream().dropped(frames) == []


@pytest.mark.parametrize("flags", [0, OCCURRED, PENDING | DELETES])
def test_without_a_leap_a_second_that_repeats_is_old_data(flags):
    assert Stream().dropped(leap(MID_MONTH, 10, flags, flags)) == ["out_of_order"] * 10


def test_a_leap_admits_no_duplicate_and_happens_once():
    stream, frames = Stream(), list(leap(NEW_YEAR, 10, PENDING, PENDING))
    assert stream.dropped(frame for frame in frames for _ in range(2)) == ["out_of_order"] * len(frames)
    assert stream.dropped([(frames[-10][0], 2, None, PENDING)]) == ["out_of_order"]

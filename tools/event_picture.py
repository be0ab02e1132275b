"""Draws the guide's picture of an event, from one run of the shipped models in the time domain.

python -m tools.event_picture docs/event.svg
"""

import argparse
from dataclasses import dataclass, field
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from gridshed_agent.core.phases import Phase
from gridshed_agent.core.signals import PD, PG, Floats, branch_p, branch_q
from gridshed_agent.model import load_model
from gridshed_agent.simulation import Output, Simulation
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.study.study import load_study
from gridshed_trainer.testbed.moving_plant import MovingPlant
from gridshed_trainer.testbed.plant import Action

_ROOT = Path(__file__).parents[1]
# One of the report's unseen points, and an outage there that the prediction leaves to the correction.
_POINT, _LOST, _OVERLOADED, _LOAD_BUS, _UNIT_BUS = 30004545, 126, 123, 77, 80
_FRAMES_PER_S, _BEFORE_S, _AFTER_S, _SHOWN_BEFORE_S = 30, 8, 27, 2
_MEASURING = (Phase.SETTLING, Phase.MEASURING, Phase.SWINGING, Phase.GUARDING)
_GRID, _AGENT, _LIMIT, _WINDOW = "#222222", "#0b66c3", "#c62828", "#fbeec6"


@dataclass
class _Run:
    """The true signals and the agents' outputs at the two ends of the overloaded line, frame by frame."""

    rating_mva: float
    values: list[dict[tuple[int, str], float]] = field(default_factory=list)
    outputs: list[dict[int, Output]] = field(default_factory=list)

    def signal(self, bus: int, name: str) -> Floats:
        return np.array([frame[bus, name] for frame in self.values])

    def loading_pct(self) -> Floats:
        p, q = branch_p(_OVERLOADED), branch_q(_OVERLOADED)
        ends = [np.hypot(self.signal(bus, p), self.signal(bus, q)) for bus in (_LOAD_BUS, _UNIT_BUS)]
        return np.asarray(100 * np.max(ends, axis=0) / self.rating_mva)


def _simulate() -> _Run:
    study = load_study(_ROOT / "configs/studies/ieee118-year.yaml").at(_POINT)
    plant = MovingPlant(study, Contingency((_LOST,)), frames_per_s=_FRAMES_PER_S)
    agents = Simulation(load_model(path).decider for path in _ROOT.glob("models/ieee118-year/bus_*.onnx"))
    run = _Run(float(study.limits.rate_mva[_OVERLOADED - 1]))
    ends = [plant.all_sites[bus] for bus in (_LOAD_BUS, _UNIT_BUS)]
    for frame in range(-_BEFORE_S * _FRAMES_PER_S, _AFTER_S * _FRAMES_PER_S):
        now_s = frame / _FRAMES_PER_S
        if frame == 0:
            plant.switch(now_s, tripped=True)
        true = plant.true_values(now_s)
        if changed := agents.step(now_s, {bus: plant.measure(bus, true) for bus in plant.all_sites}):
            plant.act(now_s, {bus: Action(new.shed_mw, new.reserve_mw) for bus, new in changed.items()})
        run.values.append(
            {(end.number, s): v for end in ends for s, v in zip(end.signals, true[end.span], strict=True)}
        )
        run.outputs.append(dict(agents.outputs))
    return run


def _point_at(
    axes: Axes, text: str, at: tuple[float, float], offset: tuple[float, float], colour: str
) -> None:
    line = {"arrowstyle": "-", "color": colour, "linewidth": 0.7}
    axes.annotate(text, at, offset, textcoords="offset points", color=colour, arrowprops=line, va="center")


def _draw_loading(axes: Axes, time_s: Floats, loading_pct: Floats) -> None:
    relieved = np.flatnonzero(loading_pct > 100)[-1] + 1
    axes.plot(time_s, loading_pct, color=_GRID)
    axes.axhline(100, color=_LIMIT, linestyle="--", linewidth=1)
    axes.text(10, 98.5, "rating", color=_LIMIT, va="top")
    _point_at(axes, f"branch {_LOST} trips", (0, loading_pct[0]), (14, 0), _GRID)
    _point_at(
        axes, f"back within its rating\nat {time_s[relieved]:.0f} s", (time_s[relieved], 100), (8, 36), _GRID
    )
    axes.set_title(
        f"Loading of branch {_OVERLOADED}, from bus {_LOAD_BUS} to bus {_UNIT_BUS}, in %", loc="left"
    )


def _draw_response(axes: Axes, time_s: Floats, setpoint_mw: Floats, done_mw: Floats, what: str) -> None:
    axes.plot(time_s, done_mw, color=_GRID, linewidth=1, label=what)
    axes.step(time_s, setpoint_mw, color=_AGENT, where="post", label="the agent's setpoint")
    for count, frame in enumerate(np.flatnonzero(np.diff(setpoint_mw)) + 1):
        text = f"{'round of correction' if count else 'prediction'}, {time_s[frame]:.1f} s"
        side = "bottom" if setpoint_mw[frame] > 0 else "top"
        axes.text(time_s[frame], 1.04 * setpoint_mw[frame], f" {text}", color=_AGENT, va=side)
    axes.margins(y=0.2)
    axes.legend(loc="center right", frameon=False)


def _draw(run: _Run, path: Path) -> None:
    loading_pct = run.loading_pct()
    # The plant opens the line at the end of its present step, a little after it is told to.
    trip = np.flatnonzero(np.abs(loading_pct - loading_pct[0]) > 1)[0]
    time_s = (np.arange(len(loading_pct)) - trip) / _FRAMES_PER_S
    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "gridshed", "font.size": 9})
    plt.rcParams.update({"axes.titlesize": 10, "axes.spines.top": False, "axes.spines.right": False})
    figure, panels = plt.subplots(3, sharex=True, figsize=(8.5, 7), height_ratios=(3, 2, 2), layout="tight")
    line, load, units = panels
    _draw_loading(line, time_s, loading_pct)
    pd_mw, pg_mw = run.signal(_LOAD_BUS, PD), run.signal(_UNIT_BUS, PG)
    shed_mw = np.array([frame[_LOAD_BUS].shed_mw for frame in run.outputs])
    reserve_mw = np.array([frame[_UNIT_BUS].reserve_mw for frame in run.outputs])
    _draw_response(load, time_s, shed_mw, pd_mw[0] - pd_mw, "the fall of the load")
    _draw_response(units, time_s, reserve_mw, pg_mw - pg_mw[0], "the change of the units' output")
    load.set_title(f"Shed at bus {_LOAD_BUS}, in MW", loc="left")
    units.set_title(f"Reserve at bus {_UNIT_BUS}, in MW", loc="left")
    window_s = time_s[[frame[_LOAD_BUS].state in _MEASURING for frame in run.outputs]]
    for axes in panels:
        axes.axvspan(window_s[0], window_s[-1], color=_WINDOW, zorder=0)
    line.text(window_s.mean(), 108, "settling\nand measuring\nwindow", ha="center", fontsize=8)
    units.set(xlim=(-_SHOWN_BEFORE_S, time_s[-1]), xlabel="seconds after the trip")
    figure.savefig(path, metadata={"Date": None, "Creator": None} if path.suffix == ".svg" else None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="the file to write, such as docs/event.svg")
    path = parser.parse_args().picture
    _draw(_simulate(), path)


if __name__ == "__main__":
    main()

"""The grid in the time domain, a frame at a time, with the agents' setpoints fed back."""

import heapq
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_agent.errors import InputError
from gridshed_trainer.dynamics.assembly import assembled
from gridshed_trainer.dynamics.choice import choose_machines
from gridshed_trainer.dynamics.dyr import read_dyr
from gridshed_trainer.dynamics.equations import Equations
from gridshed_trainer.dynamics.estimate import estimated_voltages
from gridshed_trainer.dynamics.loads import Demand, drawn_exponents
from gridshed_trainer.dynamics.machines import unit_outputs
from gridshed_trainer.dynamics.reserves import Reserves
from gridshed_trainer.dynamics.script import LostSynchronism, Switching
from gridshed_trainer.dynamics.trajectory import Trajectory
from gridshed_trainer.grid.case import Contingency
from gridshed_trainer.grid.injection import powers
from gridshed_trainer.grid.network import Network
from gridshed_trainer.grid.state import State
from gridshed_trainer.study.study import Study

__all__ = ["LostSynchronism", "Switching", "TimeDomainPlant"]

_SHED_DELAY_S = 0.3
_FAULT_PU = (0.003, 0.05)  # the reactance, on 100 MVA
_FREQUENCY_FILTER_S = (0.02, 0.08)
_AT_REST = 1e-4  # the largest residual at the start
_TRIP_SPEED = 0.05  # off nominal, at which an island's units trip
_SAME_S = 1e-6


class TimeDomainPlant:
    """The grid with its machines and loads in the time domain, one frame at a time.

    It rests at `pre`, a power flow of `study`, until the first switching or order.

    A frame at the very time of a switching shows the grid after it.
    """

    def __init__(
        self,
        study: Study,
        pre: State,
        script: Sequence[Switching],
        rng: np.random.Generator,
        dyr: Path | None = None,
        frames_per_s: int = 30,
        *,
        load_exponents: tuple[float, float] | None = None,
    ) -> None:
        """`load_exponents` are of P and Q: 0 is constant power, 2 constant impedance. By default, drawn."""
        self._case, self._dispatch, self._pre = study.case, study.dispatch, pre
        self._frames_per_s, self._frame = frames_per_s, 0
        drawn = drawn_exponents(rng)
        self.load_exponents = (
            drawn if load_exponents is None else (float(load_exponents[0]), float(load_exponents[1]))
        )
        self._fault_pu = math.exp(rng.uniform(*np.log(_FAULT_PU))) * study.case.base_mva / 100
        self._smoothing = 1 - math.exp(-1 / (frames_per_s * rng.uniform(*_FREQUENCY_FILTER_S)))

        self._outputs = outputs = unit_outputs(study.case, study.dispatch, pre)
        self.machines = choose_machines(outputs, read_dyr(study, dyr).units if dyr else {}, rng)
        if not self.machines:
            raise InputError("time-domain trials need a synchronous machine, and none is running", study.path)
        self._static = ~np.isin(np.arange(len(outputs.running)), list(self.machines))
        self._demand = Demand(pre.vm_pu, self.load_exponents)
        try:
            system = assembled(study.case, study.settings.frequency_hz, pre, outputs, self.machines)
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            raise InputError(f"ANDES cannot start from these dynamic data: {error}", dyr) from error
        self._equations = Equations(system, self._demand)
        self._trajectory = Trajectory(self._equations)
        self._reserves = Reserves(study.case, outputs, self.machines)

        buses = len(study.case.buses)
        self._closed, self._running = study.case.branches.in_service.copy(), outputs.running.copy()
        self._ordered_reserve_mw = self._ordered_shed_mw = np.zeros(buses)
        self._kept = np.ones(buses)  # of each load
        self._va_rad, self._offset_hz, self._was_live = pre.va_rad, np.zeros(buses), pre.energised
        self._agenda: list[tuple[float, int, bool, Callable[[], None]]] = []
        self._count = itertools.count()
        self._reconnect()
        self._check_rest(dyr)
        for switching in script:
            self._plan(switching)

    @property
    def time_s(self) -> float:
        """Of the last frame."""
        return self._frame / self._frames_per_s

    def order(self, reserve_mw: Floats, shed_mw: Floats) -> None:
        """Absolute setpoints by bus. A shed counts at the voltage of `pre`, and is at most the whole load."""
        if not np.array_equal(shed_mw, self._ordered_shed_mw):
            self._ordered_shed_mw = np.array(shed_mw, np.float64)
            self._at(self.time_s + _SHED_DELAY_S, False, partial(self._shed, self._ordered_shed_mw))
        if not np.array_equal(reserve_mw, self._ordered_reserve_mw):
            self._ordered_reserve_mw = np.array(reserve_mw, np.float64)
            self._reserves.order(self.time_s, self._ordered_reserve_mw, self._running)

    def switch_next(self, switching: Switching) -> None:
        """Its time counts from the last one still to come, or else from up to 0.2 s after this frame."""
        soonest_s = max([self._trajectory.end_s, self.time_s, *(at[0] for at in self._agenda if at[2])])
        self._plan(replace(switching, at_s=soonest_s + switching.at_s))

    def step(self) -> State:
        """The next frame. Raises LostSynchronism."""
        self._frame += 1
        trajectory = self._trajectory
        with np.errstate(all="ignore"):  # an iterate that overflows is a step that fails
            while True:
                due_s = self._agenda[0][0] if self._agenda else math.inf
                if due_s < min(trajectory.end_s, self.time_s) + _SAME_S:
                    self._switch(due_s)
                elif trajectory.end_s < self.time_s - _SAME_S:
                    self._set_powers(min(trajectory.end_s + trajectory.next_step_s, due_s))
                    trajectory.extend(due_s)
                    self._watch_rotors()
                else:
                    return self._state(trajectory.at(self.time_s))

    def _plan(self, switching: Switching) -> None:
        for outage in (switching.opens, switching.closes):
            Network(self._case, self._dispatch, outage)  # refuses a row that the case lacks
        bus = switching.fault_bus
        if bus is not None and not 0 <= bus < len(self._case.buses):
            raise ValueError(f"there is no bus of index {bus}: the case has {len(self._case.buses)}")
        self._at(switching.at_s, True, partial(self._close, switching.closes, bus))
        self._at(switching.opens_at_s, True, partial(self._open, switching.opens, bus))

    def _at(self, time_s: float, violent: bool, change: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time_s, next(self._count), violent, change))

    def _close(self, closes: Contingency, fault_bus: int | None) -> None:
        self._closed[[row - 1 for row in closes.branches]] = True
        if fault_bus is not None:
            self._demand.fault[fault_bus] = 1 / self._fault_pu

    def _open(self, opens: Contingency, fault_bus: int | None) -> None:
        self._closed[[row - 1 for row in opens.branches]] = False
        self._running[[row - 1 for row in opens.generators]] = False
        if fault_bus is not None:
            self._demand.fault[fault_bus] = 0.0

    def _shed(self, shed_mw: Floats) -> None:
        load = np.maximum(self._pre.pd_mw, 0.0)
        self._kept = 1 - np.clip(shed_mw, 0.0, load) / np.where(load > 0, load, 1.0)

    def _switch(self, due_s: float) -> None:
        violent = False
        while self._agenda and self._agenda[0][0] < due_s + _SAME_S:
            *_, jolts, change = heapq.heappop(self._agenda)
            violent |= jolts
            change()
        if violent:
            self._reconnect()
        self._set_powers(due_s)
        self._trajectory.jump(self._estimate() if violent else None)

    def _estimate(self) -> Floats:
        """The variables with the bus voltages that the grid as it now is would have, roughly."""
        equations, z, live = self._equations, self._trajectory.integrator.z.copy(), self._network.energised
        old, usual_pu = z[equations.vm] * np.exp(1j * z[equations.va]), np.where(live, self._pre.vm_pu, 1.0)
        (p, q), _ = self._demand.drawn(usual_pu)
        shunts, currents = (p - 1j * q) / usual_pu**2, np.zeros(len(live), np.complex128)
        bus, running = self._case.generators.bus[equations.rows], self._running[equations.rows]
        power, admittance = equations.machine_sources(z)
        np.add.at(shunts, bus, admittance * running)
        np.add.at(currents, bus, ((power / old[bus]).conj() + admittance * old[bus]) * running)
        new = estimated_voltages(self._network.admittances, live, shunts, currents)
        z[equations.vm] = np.abs(new)
        z[equations.va] += np.angle(new / old)
        return z

    def _reconnect(self) -> None:
        """An island is dark if the power flow would leave it so, or if it has no machine."""
        case = self._case
        case = replace(
            case,
            branches=replace(case.branches, in_service=self._closed),
            generators=replace(case.generators, in_service=self._running),
        )
        network = Network(case, self._dispatch, dark=~self._pre.energised)
        turning = network.island[case.generators.bus[network.running & ~self._static]]
        self._network = network = network.only(set(turning.tolist()))
        if not network.energised.any():
            raise LostSynchronism(network.why_dark)
        self._running = network.running.copy()
        tripped = np.flatnonzero(~self._running).tolist()
        self._trajectory.integrator.still = self._equations.switch(
            network.in_service, tripped, ~network.energised
        )
        rows = self._equations.rows
        islands = np.where(self._running[rows], network.island[case.generators.bus[rows]], -1)
        self._rotors = [np.flatnonzero(islands == island) for island in range(len(network.references))]
        self._reserves.order(self.time_s, self._ordered_reserve_mw, self._running)

    def _set_powers(self, at_s: float) -> None:
        base, outputs, pre = self._case.base_mva, self._outputs, self._pre
        moved_mw = self._reserves.moved_mw(at_s)
        self._equations.move_setpoints(moved_mw / base)
        self._demand.load[:] = np.array([pre.pd_mw, pre.qd_mvar]) * (self._kept / base)
        counted = (self._static & self._running) / base
        for total, power in zip(
            self._demand.injected, (outputs.pg_mw + moved_mw, outputs.qg_mvar), strict=True
        ):
            total[:] = np.bincount(self._case.generators.bus, power * counted, len(total))
        if len(fixed := self._network.admittances.fixed):
            self._demand.injected -= [fixed.real, fixed.imag]

    def _check_rest(self, dyr: Path | None) -> None:
        self._set_powers(0.0)
        equations = self._equations
        with np.errstate(all="ignore"):
            residual = np.abs(equations.evaluate(equations.start.copy(), 0.0, 0))
        residual = np.where(self._trajectory.integrator.still, 0.0, np.nan_to_num(residual, nan=np.inf))
        if residual.max() > _AT_REST:
            worst = equations.names[int(residual.argmax())]
            raise InputError(
                f"the dynamic data have no state of rest at this operating point: {worst} moves", dyr
            )

    def _watch_rotors(self) -> None:
        """The largest island must hold together. Any other that does not is left to its relays."""
        equations, z = self._equations, self._trajectory.integrator.z
        for island, rotors in enumerate(self._rotors):
            angles = equations.rotor_angles[rotors]
            if np.ptp(z[angles] - equations.start[angles]) > math.pi:
                cause = "a machine loses synchronism"
            elif np.abs(z[equations.speeds[rotors]] - 1).max() > _TRIP_SPEED and not self._demand.fault.any():
                cause = "the frequency runs away"
            else:
                continue
            if island == np.bincount(self._network.island + 1)[1:].argmax():
                raise LostSynchronism(cause)
            trip = Contingency(generators=tuple((equations.rows[rotors] + 1).tolist()))
            self._at(self._trajectory.end_s, True, partial(self._open, trip, None))

    def _state(self, z: Floats) -> State:
        network, base = self._network, self._case.base_mva
        live, va, vm = network.energised, z[self._equations.va], z[self._equations.vm]
        at_bus, at_end, _ = powers(network.admittances, va, vm)
        pd, qd = self._demand.served(vm) * (base * live)
        has_units = np.bincount(self._case.generators.bus, self._running, len(live)) > 0
        generated = (at_bus + 1j * self._demand.fault * vm**2) * base + pd + 1j * qd
        if len(fixed := network.fixed_mva):
            fixed = fixed * self._demand.held(vm)
            generated += fixed - network.fixed_mva
        branches = len(self._closed)
        return State(
            vm_pu=vm * live,
            va_rad=va * live,
            freq_hz=self._estimate_frequency(va) * live,
            pd_mw=pd,
            qd_mvar=qd,
            pg_mw=generated.real * has_units,
            qg_mvar=generated.imag * has_units,
            from_mva=at_end[:branches] * base,
            to_mva=at_end[branches:] * base,
            energised=live,
            q_limit=np.zeros(len(live), np.int8),
            lost_load_mw=self._pre.lost_load_mw + network.lost_load_mw(self._pre.pd_mw),
            fixed_mva=fixed,
            current_at=network.current_at,
        )

    def _estimate_frequency(self, va_rad: Floats) -> Floats:
        """As a PMU does: the angle's advance over a frame, smoothed. A jump of the angle gives a spike."""
        turns = (va_rad - self._va_rad) / (2 * math.pi) * self._was_live
        self._offset_hz += self._smoothing * ((turns - turns.round()) * self._frames_per_s - self._offset_hz)
        self._va_rad, self._was_live = va_rad, self._network.energised
        return self._pre.freq_hz + self._offset_hz

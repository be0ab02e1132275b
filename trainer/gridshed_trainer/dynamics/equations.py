"""The equations T·dz/dt = F(z) of an ANDES system, with our loads, as functions of one vector.

ANDES copies each variable between its models and its solver on its own. Here they are views of two
buffers, so that one gather and one sum do it for all.
"""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from gridshed_agent.core.signals import Flags, Floats
from gridshed_trainer.dynamics.loads import Demand
from gridshed_trainer.grid.case import Indices
from gridshed_trainer.grid.state import Phasors

_UNIT_GROUPS = ("SynGen", "Exciter", "TurbineGov", "PSS")
# What holds the power that a governor aims at, where it is not `pref0`.
_SETPOINTS = {"IEEEG1": "tm012", "HYGOV": "q0"}


class Equations:
    """z holds the states, then the algebraic variables. A bus's two rows are its P and Q leaving."""

    def __init__(self, system: Any, demand: Demand) -> None:
        self._system, self._demand, dae = system, demand, system.dae
        self._states = int(dae.n)
        self._models = [
            model for model in system.exist.pflow_tds.values() if model.group not in ("StaticGen", "ACNode")
        ]
        self.start: Floats = np.concatenate([dae.x, dae.y])
        self.time_constants: Floats = np.concatenate([dae.Tf, np.zeros(dae.m)])
        self.names: list[str] = [*dae.x_name, *dae.y_name]
        self.va, self.vm = self._addresses(system.Bus.a), self._addresses(system.Bus.v)
        self._bus_rows = np.array([self.va, self.vm])
        generators = [model for model in self._models if model.group == "SynGen"]
        self.rows: Indices = np.concatenate([model.idx.v for model in generators])  # of the machines
        self.rotor_angles: Indices = np.concatenate([model.delta.a for model in generators])
        self.speeds: Indices = np.concatenate([model.omega.a for model in generators])
        self._powers = [
            np.concatenate([self._addresses(getattr(m, n)) for m in generators]) for n in ("Pe", "Qe")
        ]
        self._admittances = np.concatenate(
            [1 / (model.ra.v + 1j * getattr(model, "xd2", model.xd1).v) for model in generators]
        )
        self._bind()
        self.jacobian_rows, self.jacobian_columns = self._pattern()
        self._setpoints = list(self._find_setpoints())
        self.pegged = np.zeros(len(self.start), bool)  # the states that a limit holds

    def evaluate(self, z: Floats, at_s: float, iteration: int) -> Floats:
        """F(z). Sets `pegged`, and moves those states of z onto their limits."""
        z.take(self._places, out=self._values)
        self._system.dae.t[...] = at_s
        for model, switches, limiters, parts in self._work:
            if model.services_var:
                model.s_update_var()
            for switch in switches:
                switch.check_var(dae_t=at_s, niter=iteration, err=0.0)
            for function, arguments, results, limited in parts:
                for result, value in zip(results, function(*arguments), strict=True):
                    if result is not None:
                        result[:] = value
                for limiter in limiters if limited else ():
                    limiter.check_eq(niter=iteration)
        self.pegged = np.zeros(len(z), bool)
        for limiter in self._system.antiwindups:
            for places, limits, _ in limiter.x_set:
                z[places], self.pegged[places] = limits, True
        self._sums: Floats = np.asarray(np.bincount(self._places, self._results, len(z)), np.float64)
        power, self._slope = self._demand.drawn(z[self.vm])
        self._sums[self._bus_rows] += power
        self._vm_pu = z[self.vm]
        return self._sums

    def jacobian(self) -> Floats:
        """Of the last evaluation, as triplets that may repeat a place.

        A bus's rows are derived as V·(S/V), so that Newton's method solves the balance of currents. That of
        powers has a second root at V = 0, which a fault leads to.
        """
        for model in self._models:
            model.j_update()
        by_voltage = self._slope - self._sums[self._bus_rows] / self._vm_pu
        return np.concatenate([*self._derivatives, by_voltage.ravel()])

    def switch(self, closed: Flags, tripped: Collection[int], dark: Flags) -> Flags:
        """Set the branches, and take out these generator rows. Returns the variables that now stand still."""
        self._system.Line.ue.v[:] = closed
        for place, idx in enumerate(self._system.Shunt.idx.v):
            if str(idx).startswith("end "):
                self._system.Shunt.ue.v[place] = closed[int(idx.removeprefix("end ")) % len(closed)]
        still = np.zeros(len(self.start), bool)
        still[self._bus_rows[:, dark]] = True
        for model in self._models:
            if model.group in _UNIT_GROUPS and (out := np.isin(model.idx.v, list(tripped))).any():
                model.ue.v[out] = 0
                for variable in model.cache.vars_int.values():
                    still[self._addresses(variable)[out]] = True
        return still

    def machine_sources(self, z: Floats) -> tuple[Phasors, Phasors]:
        """In the order of `rows`: each machine's output, and the admittance that a sudden change meets."""
        return z[self._powers[0]] + 1j * z[self._powers[1]], self._admittances

    def move_setpoints(self, change_pu: Floats) -> None:
        """By generator row, from the start. Without a governor, it is the turbine's power that moves."""
        for setpoints, places, first, rows, gain in self._setpoints:
            setpoints[places] = first + change_pu[rows] / gain

    def _addresses(self, variable: Any) -> Indices:
        return np.asarray(variable.a, np.int64) + (self._states if variable.v_code == "y" else 0)

    def _bind(self) -> None:
        variables = [variable for model in self._models for variable in model.cache.all_vars.values()]
        self._places = np.concatenate([self._addresses(variable) for variable in variables])
        self._values, self._results = self.start[self._places], np.zeros(len(self._places))
        end = 0
        for variable in variables:
            span = slice(end, end := end + len(variable.a))
            variable.v, variable.e = self._values[span], self._results[span]
        self._work = []
        for model in self._models:
            model.get_inputs(refresh=True)
            parts = [
                (function, arguments, [v.e if v.e_str else None for v in own.values()], limited)
                for function, arguments, own, limited in (
                    (model.calls.f, model.f_args, model.cache.states_and_ext, True),
                    (model.calls.g, model.g_args, model.cache.algebs_and_ext, False),
                )
                if callable(function)
            ]
            switches = [part for part in model.discrete.values() if part.has_check_var]
            limiters = [part for part in model.discrete.values() if part.has_check_eq]
            self._work.append((model, switches, limiters, parts))

    def _pattern(self) -> tuple[Indices, Indices]:
        rows, columns, self._derivatives = [], [], []
        for model in self._models:
            for name in ("fx", "fy", "gx", "gy", "fxc", "fyc", "gxc", "gyc"):
                for row, column, values in model.triplets.zip_ijv(name):
                    rows.append(row + self._states * (name[0] == "g"))
                    columns.append(column + self._states * (name[1] == "y"))
                    self._derivatives.append(values)
        return np.concatenate([*rows, self.va, self.vm]), np.concatenate([*columns, self.vm, self.vm])

    def _find_setpoints(self) -> Iterator[tuple[Floats, Indices, Floats, Indices, Floats | float]]:
        governed = [row for model in self._models if model.group == "TurbineGov" for row in model.idx.v]
        for model in self._models:
            if model.group == "TurbineGov":
                setpoints = getattr(model, _SETPOINTS.get(model.class_name, "pref0")).v
                places = np.arange(model.n)
            elif model.group == "SynGen":
                setpoints, places = model.tm0.v, np.flatnonzero(~np.isin(model.idx.v, governed))
            else:
                continue
            gain = model.At.v if model.class_name == "HYGOV" else 1.0  # from its flow to its power
            yield setpoints, places, setpoints[places], np.array(model.idx.v)[places], gain

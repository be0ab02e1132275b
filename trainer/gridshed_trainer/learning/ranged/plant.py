"""What the agents' prices do to the grid, in a form that can be differentiated.

The rule turns prices into MW. The governors cover what these leave out of balance, each within its limits.
Each sample's own slopes then give the stress of its limits, which is exact at the label.
"""

from typing import Any, NamedTuple

import numpy as np

from gridshed_agent.core.signals import PD
from gridshed_trainer.data.point_store import PointDataset
from gridshed_trainer.data.samples import site_samples
from gridshed_trainer.learning.runtime import jax, jnp
from gridshed_trainer.study.study import Study

_GOVERNOR_STEPS = 3
# Under the price of the first MW a bus sheds nothing, but keeps a little of the slope, over this many $/MWh.
_LEAK, _LEAK_PRICE = 0.3, 10.0


class Rule(NamedTuple):
    """By generating site, then by loaded site."""

    a1: Any
    up_share: Any  # of the capacity that runs
    a2: Any
    b2: Any

    def cost(self, reserve_mw: Any, shed_mw: Any) -> Any:
        return (self.a1 * reserve_mw**2).sum(axis=-1) + ((self.a2 * shed_mw + self.b2) * shed_mw).sum(axis=-1)


class Plant(NamedTuple):
    """Each [sample, …]."""

    stress: Any  # [limit], at the label
    slopes: Any  # [limit, control], in units of the next
    slope_unit: Any
    units: Any  # [3, generating site]: room down, room up and capacity
    sheddable_mw: Any  # [loaded site]
    reserve_mw: Any  # the label
    shed_mw: Any


def load_plant(study: Study, dataset: PointDataset) -> tuple[Rule, Plant]:
    layout, (reserve, shed) = dataset.layout, study.model_offers
    generating, loaded = layout.generating, layout.loaded
    sheddable, reserve_mw, shed_mw = np.zeros((3, len(dataset), len(study.case.buses)), np.float16)
    for site in layout.meters.sites:
        true, load = site_samples(dataset, site), site.signals.index(PD)
        sheddable[:, site.index] = (
            np.maximum(true.pre[:, load] + true.step[:, load], 0) * shed.share[site.index]
        )
        reserve_mw[:, site.index], shed_mw[:, site.index] = true.reserve_mw, true.shed_mw
    stress, slope_unit, units = (
        np.nan_to_num(dataset.read(rows))
        for rows in (layout.stress_rows, layout.slope_unit_rows, layout.unit_rows)
    )
    rule = Rule(
        reserve.a1[generating], study.prices.reserve_share[generating], shed.a2[loaded], shed.b2[loaded]
    )
    labels = reserve_mw[:, generating], shed_mw[:, loaded]
    units = units.reshape(len(dataset), 3, -1)
    return rule, Plant(stress, dataset.slopes(), slope_unit, units, sheddable[:, loaded], *labels)


def with_slope_of(value: Any, smooth: Any) -> Any:
    return smooth + jax.lax.stop_gradient(value - smooth)


def delivered(rule: Rule, plant: Plant, alpha: Any, alpha_shed: Any) -> tuple[Any, Any]:
    """The reserve and the shed at these prices."""
    down, up = _room(plant)
    above = alpha_shed - rule.b2
    leaking = (1 - _LEAK) * jax.nn.relu(above) + _LEAK * _LEAK_PRICE * jax.nn.softplus(above / _LEAK_PRICE)
    return (
        jnp.clip(alpha / (2 * rule.a1), down, jnp.minimum(up, rule.up_share * plant.units[:, 2])),
        jnp.minimum(with_slope_of(jax.nn.relu(above), leaking) / (2 * rule.a2), plant.sheddable_mw),
    )


def stress_after(plant: Plant, reserve_mw: Any, shed_mw: Any, whole_grid: bool = True) -> Any:
    """[sample, limit]. If the controls are not the `whole_grid`'s, the slopes' own slack has to do."""
    more_shed = shed_mw - plant.shed_mw
    output_mw = _governed(plant, reserve_mw, more_shed) if whole_grid else reserve_mw
    controls = jnp.concatenate((output_mw - plant.reserve_mw, more_shed), axis=1)
    return plant.stress + plant.slope_unit * (plant.slopes * controls[:, None]).sum(axis=2)


def _governed(plant: Plant, reserve_mw: Any, more_shed: Any) -> Any:
    (down, up), capacity = _room(plant), jnp.maximum(plant.units[:, 2], 0)
    surplus = (reserve_mw - plant.reserve_mw).sum(axis=1) + more_shed.sum(axis=1)
    total = capacity.sum(axis=1) + 1e-3
    level = -surplus / total
    for _ in range(_GOVERNOR_STEPS):  # Newton's method on the pickup, which is piecewise linear in the level
        wanted = reserve_mw + level[:, None] * capacity
        free = (capacity * ((wanted > down) & (wanted < up))).sum(axis=1)
        left = (jnp.clip(wanted, down, up) - reserve_mw).sum(axis=1) + surplus
        level -= left / jnp.maximum(free, 0.1 * total)
    return jnp.clip(reserve_mw + level[:, None] * capacity, down, up)


def _room(plant: Plant) -> tuple[Any, Any]:
    return jnp.minimum(plant.units[:, 0], 0), jnp.maximum(plant.units[:, 1], 0)

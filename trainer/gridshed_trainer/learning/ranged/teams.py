"""Networks of one width, stacked, and run on just the samples that pass their triggers.

A bus notices about a third of the events. So each team gathers those into a batch of a smaller, fixed size.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gridshed_trainer.data.noise import Instruments
from gridshed_trainer.learning.bus_data import View
from gridshed_trainer.learning.network import Layers, forward
from gridshed_trainer.learning.optimiser import draws_from
from gridshed_trainer.learning.ranged.ambient import circuits, moved
from gridshed_trainer.learning.ranged.encoding import Encoder, encode
from gridshed_trainer.learning.runtime import jax, jnp

BATCH = 512
_WIDTHS = (8, 12, 16, 22, 32, 48)
_TEAM_SIZE = 30
# Beyond the expected count, in σ. A sample that finds no room counts, for that bus and batch, as unnoticed.
_SPARE_SIGMAS = 2.0
# A disturbance calls for no action at any size, so each stands for many. The σ of the logarithm of its size:
_STRETCH = 0.35


class Member(NamedTuple):
    """All that one network reads. In a team each field gains a first axis."""

    encoder: Encoder
    instruments: Instruments
    centre: Any  # taken off the features, so that half precision holds them
    features: Any  # [sample, 2 × width], true values
    seen: Any  # [sample]
    price: Any  # [sample, 2]: the label's α and α_shed over the price scale
    ambient: Any  # [sample, 2]
    circuits: Any


def team_width(signals: int) -> int:
    return next((width for width in _WIDTHS if width >= signals), signals)


def member(view: View, encoder: Encoder, price_scale: float) -> Member:
    true, spare = view.true, len(encoder.direction) - len(view.trigger)
    centre = np.pad(np.round(np.median(true.pre[view.plausible], axis=0)), (0, spare))
    features = np.zeros((len(true.pre), 2, len(centre)), np.float16)
    features[:, 0] = np.pad(true.pre, ((0, 0), (0, spare))) - centre
    features[:, 1, : len(view.trigger)] = true.step
    errors = Instruments(*(np.pad(values, (0, spare)) for values in view.instruments))
    price = (np.column_stack((true.alpha, true.alpha_shed)) / price_scale).astype(np.float16)
    ambient = (np.zeros(price.shape) if view.ambient is None else view.ambient).astype(np.float16)
    encoder, errors, centre, of_circuit = jax.tree.map(
        np.float32, (encoder, errors, centre, circuits(view.site.signals, len(centre)))
    )
    return Member(
        encoder, errors, centre, features.reshape(len(features), -1), view.seen, price, ambient, of_circuit
    )


def form_teams(widths: Sequence[int], noticed: Sequence[float]) -> list[tuple[list[int], int]]:
    """The members of each team, and the size of its batch. `noticed` is each bus's share of the samples."""
    teams = []
    for width in sorted(set(widths)):
        alike = sorted((i for i, own in enumerate(widths) if own == width), key=noticed.__getitem__)
        for members in np.array_split(alike, 1 + len(alike) // _TEAM_SIZE):
            share = noticed[members[-1]]
            room = BATCH * share + _SPARE_SIGMAS * np.sqrt(BATCH * share * abs(1 - share))
            teams.append((members.tolist(), min(int(room) // 8 * 8 + 8, BATCH)))
    return teams


def run_team(
    layers: Layers, team: Member, room: int, rows: Any, bank: Any, offset: Any, outage: Any = None
) -> tuple[Any, Any]:
    """The outputs, [member, sample, 3], and for which samples they hold.

    `outage` has a flag for each sample of the dataset. The steps of the others are stretched at random.
    """
    seen, members = team.seen[:, rows], jnp.arange(len(team.seen))[:, None]
    place = jnp.cumsum(seen, axis=1) - 1
    asked = seen & (place < room)
    gathered = (
        jnp.zeros((len(seen), room), int).at[members, jnp.where(asked, place, room)].set(rows, mode="drop")
    )

    def one_network(layers: Layers, own: Member, offset: Any, stretch: Any) -> Any:
        pre, step = jnp.split(own.features.astype(jnp.float32), 2, axis=1)
        pre, sigmas = pre + own.centre, own.ambient.astype(jnp.float32)
        draws = draws_from(bank, offset + BATCH, room)
        step = moved(pre, step * jnp.exp(stretch[:, None] * draws[2, :, :1]), sigmas, own.circuits, draws)
        measured = own.instruments.measure(pre, step, draws_from(bank, offset, room))
        return forward(layers, encode(own.encoder, *measured))

    batch = team._replace(
        features=team.features[members, gathered],
        ambient=team.ambient[members, gathered],
        seen=None,
        price=None,
    )
    stretch = jnp.zeros(gathered.shape) if outage is None else _STRETCH * ~outage[gathered]
    outputs = jax.vmap(one_network)(layers, batch, offset + 997 * members[:, 0], stretch)
    return jnp.take_along_axis(outputs, jnp.clip(place, 0, room - 1)[:, :, None], axis=1), asked

"""The correction in words, for the log, `check` and `replay`."""

from gridshed_agent.core.card import ModelCard
from gridshed_agent.core.rounds import CorrectionPlan, PricedLimit, Round


def describe_correction(card: ModelCard, plan: CorrectionPlan) -> str:
    if plan.mode == "off":
        return "off"
    if not card.corrects:
        lack = "has format 1" if card.format_version == 1 else "carries no sensitivities"
        return f"none, because the model {lack}; a model trained with this release can correct"
    when = "also with no event" if plan.without_event else "after an event"
    return f"{plan.mode}, {when}" + ("" if card.shed or card.reserve else "; this bus only watches")


def describe_round(done: Round) -> str:
    parts = [done.why.value, *map(_describe_limit, done.limits)]
    if done.acted:
        held, now = done.held, done.setpoint
        parts.append(f"shed {held.shed_mw:.3f} to {now.shed_mw:.3f} MW")
        parts.append(f"reserve {held.reserve_mw:.3f} to {now.reserve_mw:.3f} MW")
    return "; ".join(parts)


def _describe_limit(limit: PricedLimit) -> str:
    reading = f"{limit.reading:.1%}" if limit.limit.startswith("branch") else f"{limit.reading:.3f} pu"
    price = f", price {limit.price_before:.1f} to {limit.price:.1f} $/MWh" * (
        limit.price != limit.price_before
    )
    return f"{limit.limit} reads {reading} at bus {limit.bus}{price}"

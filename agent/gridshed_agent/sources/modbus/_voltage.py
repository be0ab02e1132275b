"""Which of a meter's two voltages to believe. On three wires, that to neutral is zero, absent or skewed."""

from gridshed_agent.sources.screening import is_live

# With one fuse blown, two of the three voltages between lines fall to 0.58 pu, and their mean to 0.72 pu.
# That must not pass for a sound system of three wires, whose powers would be believed.
_SOUND_PU = (0.8, 1.2)
_AGREEMENT_PU = 0.05


def wires_shown(to_neutral_pu: float, between_lines_pu: float) -> int | None:
    """3 or 4; None while the meter has no voltage to tell by."""
    agree = abs(to_neutral_pu - between_lines_pu) <= _AGREEMENT_PU
    if _SOUND_PU[0] <= between_lines_pu <= _SOUND_PU[1] and not agree:
        return 3
    return 4 if is_live(to_neutral_pu) else None

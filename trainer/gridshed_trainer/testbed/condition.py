"""A state of the grid in the few figures that say whether it is secure."""

from dataclasses import dataclass

from gridshed_trainer.grid.state import State
from gridshed_trainer.ols.security import is_secure, loading
from gridshed_trainer.study.study import Study


@dataclass(frozen=True)
class Condition:
    loading_pct: tuple[float, ...]  # by branch
    voltage_pu: tuple[float, float]  # the lowest and the highest
    secure: bool

    @property
    def worst_pct(self) -> float:
        return max(self.loading_pct)

    def __str__(self) -> str:
        row, (low, high) = self.loading_pct.index(self.worst_pct) + 1, self.voltage_pu
        line = f"worst line {self.worst_pct:.1f}% (branch {row})" if self.worst_pct else "no rated line"
        return f"{line}, voltages {low:.3f} to {high:.3f} pu"


def condition(study: Study, state: State) -> Condition:
    vm = state.vm_pu[state.energised]
    return Condition(
        tuple((100 * loading(state, study.limits)).tolist()),
        (float(vm.min()), float(vm.max())),
        is_secure(state, study.limits),
    )

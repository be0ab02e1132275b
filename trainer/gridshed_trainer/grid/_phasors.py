"""V·e^(jθ) for all buses at once. The C library's sine and cosine take one angle a call, and would be half of
the time of an evaluation of the powers. This loop is vectorised, and is within 3·10⁻¹⁶ of them.
"""

import math

import numpy as np

from gridshed_agent.core.signals import Floats
from gridshed_trainer.grid.compiled import kernel
from gridshed_trainer.grid.state import Phasors

# π/2 in two parts. The first has so few bits that a whole multiple of it is exact.
_QUARTER = round(math.pi / 2 * 2**30) / 2**30
_REST = (math.pi / 2 - _QUARTER) + math.cos(math.pi / 2)
# Taylor's series in x², highest power first, which reach full precision for |x| ≤ π/4.
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, 0, -1))
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, 0, -1))


@kernel
def phasors(va: Floats, vm: Floats) -> Phasors:
    voltage = np.empty(len(vm), np.complex128)
    for bus in range(len(vm)):
        quarters = np.rint(va[bus] * (2 / math.pi))
        x = (va[bus] - quarters * _QUARTER) - quarters * _REST
        square, sine, cosine = x * x, 0.0, 0.0
        for k in range(len(_SINE)):
            sine, cosine = (sine + _SINE[k]) * square, (cosine + _COSINE[k]) * square
        sine, cosine = vm[bus] * (x + x * sine), vm[bus] * (1 + cosine)
        turn = quarters - 4 * np.rint(quarters / 4)  # −2 to 2
        along, across = 1 - abs(turn), turn * (2 - abs(turn))  # the cosine and sine of those quarters
        voltage[bus] = complex(along * cosine - across * sine, along * sine + across * cosine)
    return voltage

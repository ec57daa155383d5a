"""From a ``random_state`` to the one seed of a job."""

import numpy as np
from sklearn.utils import check_random_state


def is_fixed_seed(random_state: object) -> bool:
    return isinstance(random_state, int | np.integer) and 0 <= int(random_state) < 2**32


def draw_seed(random_state: object) -> int:
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState) or is_fixed_seed(random_state):
        return int(check_random_state(random_state).randint(2**31 - 1))
    raise ValueError(
        f"random_state cannot be {random_state!r}. Give None, a numpy generator, or a whole number from 0 to 2**32 - 1."
    )

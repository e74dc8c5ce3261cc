"""When a model is too large for work that looks at each state beside each other, or at each over many paths."""

from stochepi.system.equations import Equations

# Groups do not count here, so that a small model with groups is treated just as its twin without them. Released
# versions took no more states than this, and their steps and statistics rely on it.
FEW_STATES = 200


def has_many_states(equations: Equations) -> bool:
    """Whether Jacobians should be sparse, pilots small, and statistics compact."""
    return len(equations.states) > FEW_STATES

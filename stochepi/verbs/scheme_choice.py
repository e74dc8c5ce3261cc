"""From the `method` argument of a verb to a scheme."""

from collections.abc import Iterable

from stochepi import checks
from stochepi.errors import ModelError, warn
from stochepi.io.files import PathLike
from stochepi.montecarlo.checkpoint import names_no_method
from stochepi.montecarlo.schemes import EULER, LEAP, SCHEMES, check_taken, default_scheme
from stochepi.montecarlo.schemes.interface import Scheme
from stochepi.system.equations import Equations
from stochepi.system.system import closed_loop
from stochepi.system.whole_people import is_jump_process, obstacle_to_jumps, warn_if_no_jump_process

ODE = "ode"  # the `method` that takes no scheme


def check_method(method: str | None, equations: Equations) -> str | None:
    """The name of a scheme, or `ODE` for a model without noise, or None for the default."""
    if method is not None and checks.known(method, [*SCHEMES, ODE], "method", "method") == ODE and equations.has_noise:
        raise ModelError(
            f'method="{ODE}": the model has noise. '
            f'Use model.with_noise(None), or method="{default_scheme(equations).name}".'
        )
    return method


def choose_scheme(method: str | None, equations: Equations, variants: Iterable[Equations]) -> Scheme:
    """The scheme of a random run. `variants` are the model at the values that the run gives it.

    One scheme serves them all, so whole people are moved only if every one can have them.
    """
    scheme = SCHEMES[method] if method else LEAP if equations.whole_people else EULER
    for variant in variants if scheme.counts_individuals else ():
        if not (obstacle := obstacle_to_jumps(variant)):
            continue
        if method is None:
            warn_if_no_jump_process(variant)
            return EULER
        check_taken(scheme, closed_loop(variant))
        # Exact jumps refuse a negative rate themselves, if the policy leaves it so.
        if scheme.reverses_flows or any(variant.start[name] % 1 for name in variant.counted):
            raise ModelError(f'method="{method}" needs a whole number of people, but {obstacle} Or use method="euler".')
    return scheme


def resumes_diffusion(method: str | None, equations: Equations, checkpoint: PathLike | None) -> bool:
    """Whether a call finds its checkpoint from a release in which Euler's was the default scheme of every model."""
    return method is None and names_no_method(checkpoint) and is_jump_process(equations)


def warn_of_resumed_diffusion(checkpoint: PathLike | None) -> None:
    """Tells the user whose run `resumes_diffusion`."""
    warn(
        f'{checkpoint}: an earlier stochepi began this run by method="euler", the diffusion, so it was finished that '
        'way. For whole people, which noise="demographic" now means, delete the file and run again.'
    )

"""The schemes that advance paths, by the names that `method=` takes. `interface.py` says what a scheme is."""

from stochepi.errors import ModelError
from stochepi.montecarlo.schemes.euler import Euler
from stochepi.montecarlo.schemes.gillespie import Gillespie, ReversingGillespie
from stochepi.montecarlo.schemes.interface import Feature, Scheme, features_of
from stochepi.montecarlo.schemes.leap import Leap
from stochepi.montecarlo.schemes.milstein import Milstein
from stochepi.montecarlo.schemes.sri2 import Sri2
from stochepi.system.equations import Equations
from stochepi.system.system import System
from stochepi.system.whole_people import is_jump_process

SCHEMES: dict[str, Scheme] = {}
EULER, LEAP = Euler(), Leap()
EXACT_JUMPS = ReversingGillespie()  # takes the place of `LEAP` where no dt is given and it is the faster


def default_scheme(equations: Equations) -> Scheme:
    """The stepping scheme for a model: leaps for a jump process, and else Euler's."""
    return LEAP if is_jump_process(equations) else EULER


def register(scheme: Scheme) -> None:
    """Offers a scheme to every verb that simulates."""
    if scheme.name in SCHEMES:
        raise ValueError(f"A scheme called {scheme.name!r} is registered already. Choose another name.")
    SCHEMES[scheme.name] = scheme


def check_taken(scheme: Scheme, system: System) -> None:
    """Refuses a system that has a feature which the scheme does not take, and names a scheme that does."""
    if scheme.takes.issuperset(Feature):  # spares a sweep the search of every scenario
        return
    features = features_of(system)
    for feature in features:
        if feature not in scheme.takes:
            others = [default_scheme(system.equations), *SCHEMES.values()]
            other = next(other for other in others if other.takes.issuperset(features))
            raise ModelError(
                f'method="{scheme.name}" {scheme.limitation}, and this model has {feature.value}. Use "{other.name}".'
            )


register(EULER)
register(LEAP)
register(Milstein())
register(Sri2())
register(Gillespie())

"""Derivatives that are built in pieces are those of the whole programme."""

import casadi
import numpy as np
import pytest
from support import VACCINATION

import stochepi as se
from stochepi.deterministic import derivatives
from stochepi.deterministic.programme import forget_programmes

LIMITED = {"terminal_cost": "S**2", "constraints": ["I <= 0.2", "integral(u**2) <= 1", "final(S) == 0.05"]}
WITH_CORNER = {"cost": "I + u**2 - 0.1*max(I - 0.05, 0)"}


@pytest.mark.filterwarnings("ignore::stochepi.errors.StochepiWarning")
@pytest.mark.parametrize("changes", [LIMITED, WITH_CORNER])
def test_pieces_add_up_to_the_derivatives_of_the_whole(changes, monkeypatch):
    class Compared(Exception):
        pass

    def compare(name, plugin, nlp, options):
        whole, random = nlpsol(name, plugin, nlp), np.random.default_rng(1)
        for option, own in (("grad_f", "nlp_grad_f"), ("jac_g", "nlp_jac_g"), ("hess_lag", "nlp_hess_l")):
            function = nlpsol(name, plugin, nlp, options).get_function(own)
            assert function.n_instructions() == options[option].n_instructions()
            point = [random.uniform(0.5, 1, function.size_in(k)) for k in range(function.n_in())]
            for ours, theirs in zip(function.call(point), whole.get_function(own).call(point), strict=True):
                np.testing.assert_allclose(ours.full(), theirs.full(), rtol=1e-10, atol=1e-12)
        raise Compared

    nlpsol = casadi.nlpsol
    forget_programmes()
    monkeypatch.setattr(derivatives, "_PIECE_NODES", 1)
    monkeypatch.setattr(casadi, "nlpsol", compare)
    with pytest.raises(Compared):
        se.solve(se.Problem(VACCINATION.model, **{"cost": "I + u**2", "horizon": 100} | changes))

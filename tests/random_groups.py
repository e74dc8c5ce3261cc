"""Random models with groups, each beside the same model written out by string formatting, with no groups."""

import itertools
from dataclasses import dataclass

import numpy as np
from hypothesis import strategies as st

import stochepi as se

# For each feature: its flow as written with indices, and the same for each group or pair of groups.
FLOWS = {
    "ageing": ("R[a] -> R[a + 1]: 0.01*R[a]", lambda n, _: [f"R{a} -> R{a + 1}: 0.01*R{a}" for a in range(n - 1)]),
    "travel": (
        "I[i] -> I[j]: M[i, j]*I[i]",
        lambda n, travel: [f"I{i} -> I{j}: M{i}_{j}*I{i}" for i, j in np.argwhere(travel) if i != j],
    ),
    "waning": ("R[a] -> S[a]: 0.02*R[a]", lambda n, _: [f"R{a} -> S{a}: 0.02*R{a}" for a in range(n)]),
    "doses": (
        "S[a] -> R[a]: supply*N[a]/sum(N)",
        lambda n, _: [f"S{a} -> R{a}: supply*N{a}/{_all('N', n)}" for a in range(n)],
    ),
    "births": ("-> S[0]: 0.001*sum(N)", lambda n, _: [f"-> S0: 0.001*{_all('N', n)}"]),
}
FEATURES = (*FLOWS, "weekends", "pulse", "lockdown", "closures")
SWITCHES = ("lockdown", "closures")
END = 40


def _all(name, n):
    return f"({' + '.join(f'{name}{a}' for a in range(n))})"


@dataclass(frozen=True)
class Twins:
    """The values are drawn from `seed`."""

    size: int
    features: tuple
    seed: int

    def values(self):
        random, n = np.random.default_rng(self.seed), self.size
        return {
            "N": random.integers(300, 900, n),
            "I": random.integers(5, 30, n),
            "C": random.uniform(0.2, 2, (n, n)) * (random.random((n, n)) < 0.7) / n + np.eye(n) / 2,
            "M": 0.05 * random.random((n, n)) * np.roll(np.eye(n), 1, axis=1),
            "price": random.uniform(0.5, 2, n),
            "supply": {"times": list(range(0, END + 1, 4)), "values": random.uniform(0, 20, END // 4 + 1)},
        }

    def grouped(self, noise=None):
        values, has = self.values(), self.features.__contains__
        factors = "*(1 - 0.5*(mod(t, 7) >= 5))" * has("weekends") + "*(1 - 0.6*shut)" * has("lockdown")
        factors += "*(1 - 0.5*closed[a])" * has("closures")
        events = [{"at": 9.5, "set": {"S[a]": "S[a]/2", "R[a]": "R[a] + S[a]/2"}}] * has("pulse")
        if has("lockdown"):
            events += [{"when": "sum(I) > 0.1*sum(N) + 0.01", "set": {"shut": 1}}]
            events += [{"when": "sum(I) < 0.06*sum(N) + 0.01", "set": {"shut": 0}}]
        events += [{"when": "I[a] > 0.12*N[a] + 0.01", "set": {"closed[a]": 1}}] * has("closures")
        return se.Model(
            groups={"g": self.size},
            states={"S[g]": "N[g] - I[g]", "I[g]": values["I"], "R[g]": 0, "closed[g]": 0, "shut": 0},
            parameters={"beta": 0.4, "N[g]": values["N"], "price[g]": values["price"]}
            | {"C[g, g]": values["C"], "M[g, g]": values["M"]},
            controls={"u[g]": (0, 0.8)},
            inputs={"supply": values["supply"]},
            flows=[
                f"S[a] -> I[a]: beta*(1 - u[a])*S[a]*sum(C[a, b]*I[b]/N[b] for b){factors}",
                "I[a] -> R[a]: 0.2*I[a]",
                *(FLOWS[name][0] for name in self.features if name in FLOWS),
            ],
            events=events,
            noise={"W[a]": {"S[a]": "-0.01*S[a]"}, "B": {"I[a]": "0.05*I[a]"}} if noise == "wiener" else noise,
        )

    def by_hand(self, noise=None):
        values, has, n, groups = self.values(), self.features.__contains__, self.size, range(self.size)
        parameters = {"beta": 0.4} | {f"{name}{a}": values[name][a] for name in ("N", "price") for a in groups}
        for name, a, b in itertools.product("CM", groups, groups):
            parameters[f"{name}{a}_{b}"] = values[name][a, b]
        states = {f"S{a}": f"N{a} - I{a}" for a in groups} | {f"I{a}": values["I"][a] for a in groups}
        states |= {f"{name}{a}": 0 for name in ("R", "closed") for a in groups} | {"shut": 0}
        flows = []
        for a in groups:
            force = " + ".join(f"C{a}_{b}*I{b}/N{b}" for b in groups)
            factors = "*(1 - 0.5*(t - 7*floor(t/7) >= 5))" * has("weekends") + "*(1 - 0.6*shut)" * has("lockdown")
            factors += f"*(1 - 0.5*closed{a})" * has("closures")
            flows.append(f"S{a} -> I{a}: beta*(1 - u{a})*S{a}*({force}){factors}")
        flows += [f"I{a} -> R{a}: 0.2*I{a}" for a in groups]
        flows += [flow for name in self.features if name in FLOWS for flow in FLOWS[name][1](n, values["M"])]
        halved = {f"S{a}": f"S{a}/2" for a in groups} | {f"R{a}": f"R{a} + S{a}/2" for a in groups}
        events = [{"at": 9.5, "set": halved}] * has("pulse")
        if has("lockdown"):
            events += [{"when": f"{_all('I', n)} > 0.1*{_all('N', n)} + 0.01", "set": {"shut": 1}}]
            events += [{"when": f"{_all('I', n)} < 0.06*{_all('N', n)} + 0.01", "set": {"shut": 0}}]
        events += [{"when": f"I{a} > 0.12*N{a} + 0.01", "set": {f"closed{a}": 1}} for a in groups] * has("closures")
        if noise == "wiener":
            noise = {f"W{a}": {f"S{a}": f"-0.01*S{a}"} for a in groups}
            noise["B"] = {f"I{a}": f"0.05*I{a}" for a in groups}
        controls, inputs = {f"u{a}": (0, 0.8) for a in groups}, {"supply": values["supply"]}
        return se.Model(states, parameters, controls, flows, noise=noise, events=events, inputs=inputs)

    def rules(self):
        return {"u[a]": "price[a]*I[a]/N[a]"}, {f"u{a}": f"price{a}*I{a}/N{a}" for a in range(self.size)}

    def problems(self):
        n = self.size
        effort = " + ".join(f"price{a}*u{a}**2" for a in range(n))
        return (
            se.Problem(self.grouped(), "sum(I)/sum(N) + 0.1*sum(price*u**2)", horizon=END),
            se.Problem(self.by_hand(), f"{_all('I', n)}/{_all('N', n)} + 0.1*({effort})", horizon=END),
        )

    def stacked(self, result, name):
        """A variable of the model written by hand, with its groups as the last dimension."""
        return np.stack([result[f"{name}{a}"].values for a in range(self.size)], axis=-1)


@st.composite
def twins(draw, structures, without=(), sizes=(3, 1, 2, 5)):
    """One of a few structures, which each compile once, with values from any seed. The first has every feature."""
    number, allowed = draw(st.integers(0, structures - 1)), [name for name in FEATURES if name not in without]
    chosen = np.random.default_rng(number).random(len(allowed)) < (0.4 if number else 1)
    return Twins(sizes[number % len(sizes)], tuple(itertools.compress(allowed, chosen)), draw(st.integers(0, 10**6)))

"""The physics of the measured records, as a scientist would first write it down."""

import numpy as np


class Tanks:
    """Two tanks in a cascade, by Bernoulli's law. Only the lower one's level is measured."""

    variables = ("upper", "level")
    inputs = ("pump",)
    bounds = dict.fromkeys(("upper", "level", "k1", "k2", "k3", "k4"), (0, None))
    dt = 4.0
    initial = (5.0, 5.2)

    def tendency(self, state, pump, k1=0.05, k2=0.05, k3=0.05, k4=0.04):
        a, b = np.sqrt(state)
        return [k4 * pump - k1 * a, k2 * a - k3 * b]


class Building:
    """The heated air and the envelope of a building, as two capacities and two resistances."""

    variables = ("Ti", "Te")
    inputs = ("Ph", "Ta")
    bounds = dict.fromkeys(("Ci", "Ce", "Rie", "Rea"), (0, None))
    dt = 0.5
    initial = (18.0, 17.0)

    def tendency(self, state, Ph, Ta, Ci=100.0, Ce=300.0, Rie=0.2, Rea=0.4):
        Ti, Te = state
        return [((Te - Ti) / Rie + Ph) / Ci, ((Ti - Te) / Rie + (Ta - Te) / Rea) / Ce]


class River:
    """A soil store that feeds a quick and a slow reservoir. Flows are in l/s, and water in mm."""

    variables = ("soil", "slow", "flow")
    inputs = ("rain", "evaporation")
    bounds = dict.fromkeys(
        (*variables, "capacity", "power", "split", "k_quick", "k_slow"), (0, None)
    )
    dt = 0.5
    initial = (100.0, 5.0, 10.0)

    def tendency(
        self,
        state,
        rain,
        evaporation,
        capacity=200.0,
        power=2.0,
        split=1.0,
        k_quick=0.4,
        k_slow=0.04,
    ):
        soil, slow, flow = state
        wet = np.clip(soil / capacity, 1e-6, 1.0)
        excess, quick = rain * wet**power, split / (1 + split)
        runoff = excess * 1.783e6 / 86400  # The catchment has 1.783 km².
        slow_rate = k_slow * ((1 - quick) * runoff - slow)
        quick_rate = k_quick * (quick * runoff - (flow - slow))
        return [rain - excess - evaporation * wet, slow_rate, slow_rate + quick_rate]


class Recharge:
    """The recharge oscillator of El Niño, in months."""

    variables = ("Nino34", "WWV")
    bounds = dict.fromkeys(("damping", "coupling", "discharge", "decay"), (0, None))
    dt = 1.0
    initial = (0.0, 0.0)

    def tendency(self, state, damping=0.08, coupling=0.02, discharge=1.0, decay=0.02):
        temperature, volume = state
        return [
            coupling * volume - damping * temperature,
            -discharge * temperature - decay * volume,
        ]


class Theophylline:
    """One compartment with absorption. The dose is in mg/kg, and the volume in l/kg."""

    variables = ("gut", "conc")
    inputs = ("Dose",)
    bounds = dict.fromkeys((*variables, "ka", "ke", "volume"), (0, None))
    dt = 0.125

    def initial(self, Dose):
        return Dose, 0.0

    def tendency(self, state, ka=1.0, ke=0.1, volume=0.5):
        gut, conc = state
        return [-ka * gut, ka * gut / volume - ke * conc]


class LinearPrey:
    """Lotka and Volterra's equations without their products."""

    variables = ("x", "y")
    dt = 0.05

    def tendency(self, state, alpha=1.3, delta=1.8):
        x, y = state
        return [alpha * x, -delta * y]

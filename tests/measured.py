"""Made-up measured records, whose truths come from closed forms or from SciPy."""

import numpy as np
import pandas as pd
import scipy.integrate
import tensorflow as tf


class Basin:
    """A basin that drains in proportion to its level. The true one obeys Torricelli, and spills."""

    variables = ("level",)
    inputs = ("inflow",)
    bounds = {"level": (0, None), "drain": (0, None)}  # noqa: RUF012
    dt = 0.5

    def tendency(self, state, inflow, drain=0.4):
        return tf.stack([inflow - drain * state[..., 0]], -1)


def basin(seed=0, count=160, is_linear=False, noise=0.02):
    """The table, and the true level."""
    generator = np.random.default_rng(seed)
    inflow, levels = np.repeat(generator.uniform(0.1, 0.9, count // 5), 5), [2.0]

    def rate(_, level, inflow):
        drained = 0.25 * level if is_linear else 0.3 * np.sqrt(level) + 0.002 * level**4
        return inflow - drained

    for now in inflow[:-1]:
        path = scipy.integrate.solve_ivp(rate, (0, 1), levels[-1:], args=(now,), rtol=1e-9)
        levels.append(path.y[0, -1])
    observed = levels + noise * generator.normal(size=count)
    table = {"time": np.arange(count, dtype=float), "inflow": inflow, "level": observed}
    return pd.DataFrame(table), np.array(levels)


class Drug:
    """One compartment with absorption. The volume is in proportion to the weight."""

    variables = ("gut", "conc")
    inputs = ("weight",)
    bounds = {"ka": (0, None), "ke": (0, None)}  # noqa: RUF012
    dt = 0.125
    initial = (0.0, 0.0)

    def tendency(self, state, weight, ka=1.0, ke=0.1):
        gut, conc = tf.unstack(state, axis=-1)
        return tf.stack([-ka * gut, ka * gut / (0.5 * weight) - ke * conc], -1)


DOSE_TIMES, KA, KE, KE_SPREAD, DRUG_NOISE = (0.0, 7.3), 1.5, 0.2, 0.3, 0.1


def concentration(times, weight, ke, ka=KA, amount=300):
    """Bateman's curve, summed over the doses."""
    since = (np.asarray(times)[:, None] - DOSE_TIMES).clip(0)
    curves = (np.exp(-ke * since) - np.exp(-ka * since)).sum(1)
    return amount * ka / (0.5 * weight * (ka - ke)) * curves


def trial(seed=0, subjects=12, spread=KE_SPREAD, samples=9):
    """A table in NONMEM's style, and each subject's true rate of elimination."""
    generator, rows, rates = np.random.default_rng(seed), [], {}
    for subject in (f"{number:03d}" for number in range(1, subjects + 1)):
        weight, rates[subject] = generator.uniform(50, 90), KE * np.exp(spread * generator.normal())
        times = np.geomspace(0.4, 20, samples) * generator.uniform(0.93, 1.07, samples)
        values = concentration(times, weight, rates[subject]) + DRUG_NOISE * generator.normal(
            size=samples
        )
        own = [(subject, time, 300, 0.0, 1, weight) for time in DOSE_TIMES]
        own += [
            (subject, *sample, 0, weight)
            for sample in zip(times, [0] * samples, values, strict=True)
        ]
        rows += sorted(own)
    return pd.DataFrame(rows, columns=["ID", "TIME", "AMT", "DV", "EVID", "weight"]), rates


TRIAL_FLAGS = {"model": Drug, "dose": {"gut": "AMT"}, "column": {"conc": "DV"}, "progress": False}

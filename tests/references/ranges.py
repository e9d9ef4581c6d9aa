"""The public tables of counts, classes and censored numbers, and densities written apart from the engine's."""

import numpy as np
import pandas as pd
from scipy import special

from tests.references.quadrature import log_volume, quadrature_limits

PUBLIC = {
    "warpbreaks": ("breaks ~ wool + tension", "poisson"),
    "Insurance": ("Claims ~ Age + offset(log(Holders))", "poisson"),
    "quine": ("Days ~ Eth + Sex + Lrn", "negative_binomial"),
    "menarche": ("trials(Menarche, Total) ~ Age", "logistic"),
    "wine": ("rating ~ temp + contact", "ordinal"),
    "lung": ("Surv(time, status) ~ ph.ecog + sex", "survival"),
    "motors": ("censored(time, cens) ~ temp", "survival"),
    "tobin": ("limited(durable, lower=0) ~ age + quant", "linear"),
}
SMALL = ("motors", "tobin")


def from_r(folder, case, names):
    """(3, parameter): R's lower ends, estimates and upper ends."""
    table = pd.read_csv(folder / "references.csv").query("case == @case").set_index("parameter")
    return table.loc[list(names), ["lower", "estimate", "upper"]].to_numpy().T


def small_case(folder, case):
    """The table with its predictors standardised, and the limits of its likelihood times its weight."""
    table, columns = pd.read_csv(folder / "ranges" / f"{case}.csv"), ["temp"] if case == "motors" else ["age", "quant"]
    table[columns] = (table[columns] - table[columns].mean()) / table[columns].std()
    x = np.column_stack([np.ones(len(table)), table[columns]])
    y, seen = (np.log(table.time), table.cens == 1) if case == "motors" else (table.durable, table.durable > 0)

    def log_density(theta):
        z = (y.to_numpy() - theta[:, :-1] @ x.T) * np.exp(-theta[:, -1:])
        terms = (
            np.where(seen, z, 0) - np.exp(z) if case == "motors" else np.where(seen, -(z**2) / 2, special.log_ndtr(z))
        )
        if case == "motors":  # The weight is flat in β and in log σ.
            return terms.sum(1) - seen.sum() * theta[:, -1]
        root = np.sqrt(special.ndtr(theta[:, :-1] @ x.T * np.exp(-theta[:, -1:])))
        weight = log_volume(*(root * column for column in x.T), root * z * np.exp(theta[:, -1:]))
        return terms.sum(1) - seen.sum() * theta[:, -1] + weight

    limits = quadrature_limits(log_density, [y.mean(), *[-1] * len(columns), 0.5], power=17)
    return table, np.column_stack([limits[:, :-1], np.exp(limits[:, -1])])

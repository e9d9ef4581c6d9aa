"""Awkward curves: for each, the mean, the true values, x, the noise's sd, and any options of `Curve`."""

import numpy as np


def scattered(low: float, high: float, rows: int) -> np.ndarray:
    return np.sort(np.random.default_rng(rows).uniform(low, high, rows))


def doses(lowest: float, highest: float, levels: int, repeats: int) -> np.ndarray:
    """A dilution series with a blank."""
    return np.repeat([0, *np.geomspace(lowest, highest, levels)], repeats)


OPEN_ENDS = {
    "langmuir": ("q*K*x/(1 + K*x)", {"q": 90, "K": 0.004}, np.linspace(1, 25, 10), 0.35),
    "early rise": ("top*(1 - exp(-x/tau))", {"top": 50, "tau": 90}, np.arange(1.0, 13), 0.25),
    "early logistic": ("K/(1 + exp(-r*(x - mid)))", {"K": 900, "r": 0.3, "mid": 24}, np.arange(15.0), 1.5),
    "no top dose": ("e0 + emax*x/(ed + x)", {"e0": 2, "emax": 60, "ed": 900}, np.repeat([0, 10, 30, 60, 100], 8), 1),
    "slow decay": ("a*exp(-x/tau)", {"a": 10, "tau": 400}, np.linspace(0, 10, 20), 0.3),
    "weak inhibition": ("v*x/(k + x + x^2/ki)", {"v": 10, "k": 2, "ki": 2000}, np.geomspace(0.3, 40, 24), 0.25),
    "von bertalanffy": ("L*(1 - exp(-k*(x - t0)))", {"L": 150, "k": 0.04, "t0": -0.5}, scattered(1, 6, 200), 2.5),
    "ratio": ("a + x/b", {"a": 1, "b": 40}, np.linspace(0, 10, 14), 0.4),
    "beverton-holt": ("a*x/(1 + x/b)", {"a": 2, "b": 5e7}, scattered(1e5, 2e6, 35), 2e5),
    "light curve": ("p*tanh(s*x/p)", {"p": 60, "s": 0.05}, np.linspace(20, 300, 16), 0.6),
}
SYMMETRIES = {
    "tide": ("m + a*cos(2*pi*(x - t0)/T)", {"m": 3, "a": 1.5, "t0": 4, "T": 12.42}, np.arange(96.0), 0.3),
    "ringing": ("a*exp(-g*x)*sin(w*x + p)", {"a": 5, "g": 0.3, "w": 7, "p": -1}, np.linspace(0, 8, 160), 0.3),
    "malus": ("c + a*cos(x - p)^2", {"c": 0.2, "a": 4, "p": 0.6}, np.linspace(0, 3, 19), 0.15),
    "oral dose": ("A*(exp(-ke*x) - exp(-ka*x))", {"A": 12, "ke": 0.1, "ka": 1.3}, np.geomspace(0.25, 24, 14), 0.25),
    "two sites": (
        "a*x/(k + x) + b*x/(m + x)",
        {"a": 4, "k": 0.1, "b": 9, "m": 30},
        np.geomspace(0.01, 500, 36),
        0.12,
    ),
    "lorentzian": ("c + a/(1 + ((x - m)/g)^2)", {"c": 1, "a": -0.7, "m": 2870, "g": 3}, np.arange(2800.0, 2950), 0.04),
    "tanh front": ("c + a*tanh((x - m)/w)", {"c": 15, "a": 6, "m": -40, "w": 8}, np.linspace(-100, 0, 45), 0.5),
    "quadrature": ("sqrt(a^2 + (b*x)^2)", {"a": 2, "b": 0.3}, np.linspace(0, 30, 12), 0.2),
    "three decays": (
        "a*exp(-x/r) + b*exp(-x/s) + c*exp(-x/t)",
        {"a": 5, "r": 0.1, "b": 3, "s": 2, "c": 2, "t": 40},
        np.geomspace(0.01, 150, 120),
        0.04,
    ),
}
ZERO_DOSES = {
    "hill": ("top*x^h/(e^h + x^h)", {"top": 80, "h": 1.8, "e": 3e-7}, doses(1e-8, 1e-5, 7, 3), 3),
    "log dose": (
        "lo + (hi - lo)/(1 + 10^((le - log10(x))*h))",
        {"lo": 5, "hi": 95, "le": 0.5, "h": 1},
        doses(0.03, 300, 9, 2),
        3,
    ),
    "weibull dose": ("d*exp(-exp(b*(log(x) - log(e))))", {"d": 8, "b": 1.5, "e": 4}, doses(0.5, 16, 6, 4), 0.4),
    "probit dose": ("top*pnorm((log(x) - m)/s)", {"top": 1, "m": 2, "s": 0.8}, doses(1, 100, 8, 5), 0.05),
    "freundlich": ("k*x^(1/n)", {"k": 3, "n": 2.5}, doses(0.1, 50, 8, 1), 0.3),
    "s-curve": ("a*exp(-b/x)", {"a": 30, "b": 12}, np.arange(0.0, 61, 4), 0.8),
}
YEARS = {
    "doubling": ("a*2^(x/T)", {"a": 1e-120, "T": 5}, np.arange(1995.0, 2021), 1.5, {"logs": ("a",)}),
    "decline": ("a*exp(-k*x)", {"a": 2e36, "k": 0.04}, np.arange(1960.0, 2020, 2), 3, {"logs": ("a",)}),
    "interest": ("a*r^x", {"a": 1e-40, "r": 1.05}, np.arange(2000.0, 2024), 15, {"logs": ("a",)}),
    "keeling": ("c + exp(a + b*x)", {"c": 257, "a": -27.9, "b": 0.0163}, np.arange(1959.0, 2024), 0.8),
    "adoption": ("K/(1 + exp(a - b*x))", {"K": 85, "a": 803, "b": 0.4}, np.arange(1995.0, 2022), 2),
    "arrhenius": ("A*exp(-E/(8.314*x))", {"A": 1e13, "E": 8e4}, np.linspace(290, 330, 9), 0.03, {"logs": ("A",)}),
    "power law": ("a*x^b", {"a": 2e-14, "b": 3.2}, np.geomspace(2e4, 9e4, 30), 4, {"logs": ("a",)}),
}
WAVES_AND_PEAKS = {
    "sunspots": ("m + a*sin(2*pi*x/T + p)", {"m": 80, "a": 60, "T": 11, "p": 1}, np.arange(1900.0, 2020), 25),
    "variable star": ("m + a*sin(2*pi*f*x + p)", {"m": 12, "a": 0.4, "f": 0.57, "p": 2}, scattered(0, 60, 90), 0.1),
    "two tones": (
        "a*sin(u*x + p) + b*sin(w*x + q)",
        {"a": 2, "u": 0.9, "p": 0.4, "b": 1, "w": 2.3, "q": -2},
        np.linspace(0, 50, 300),
        0.6,
    ),
    "season and trend": (
        "c + d*x + a*cos(w*x) + b*sin(w*x)",
        {"c": 10, "d": 0.002, "a": -7, "b": -2, "w": 0.0172},
        np.arange(3000.0),
        3,
    ),
    "doublet": (
        "c + a*exp(-((x - m)/s)^2) + b*exp(-((x - n)/s)^2)",
        {"c": 5, "a": 100, "m": 589, "s": 0.15, "b": 55, "n": 589.6},
        np.linspace(585, 594, 250),
        3,
    ),
    "three peaks": (
        "a*exp(-((x - l)/r)^2) + b*exp(-((x - m)/s)^2) + c*exp(-((x - n)/t)^2)",
        {"a": 3, "l": 2.1, "r": 0.2, "b": 8, "m": 5.4, "s": 0.3, "c": 1.5, "n": 8.2, "t": 0.4},
        np.linspace(0, 10, 400),
        0.15,
    ),
    "peak on a slope": (
        "c + d*x + a/(1 + ((x - m)/g)^2)",
        {"c": 200, "d": -0.1, "a": 40, "m": 1332, "g": 4},
        np.arange(1000.0, 1600),
        4,
    ),
}
CHANGE_POINTS = {
    "river": ("a + b*(x >= k)", {"a": 1100, "b": -250, "k": 1898.5}, np.arange(1871.0, 1971), 125, {"steps": ("k",)}),
    "step on a trend": (
        "a + b*x + c*(x > k)",
        {"a": 3, "b": 0.5, "c": 2, "k": 6.2},
        scattered(0, 10, 70),
        0.5,
        {"steps": ("k",)},
    ),
    "two regimes": ("where(x < k, a, b*x)", {"k": 20.5, "a": 4, "b": 0.4}, np.arange(40.0), 0.8, {"steps": ("k",)}),
    "episode": (
        "a + b*(x > on)*(x < off)",
        {"a": 1, "b": 2, "on": 30.5, "off": 55.5},
        np.arange(90.0),
        0.6,
        {"steps": ("on", "off")},
    ),
    "plateau": ("a + b*min(x, k)", {"a": 2, "b": 0.05, "k": 110}, np.repeat(np.arange(0.0, 241, 30), 4), 0.4),
    "hockey stick": ("a + b*max(x - k, 0)", {"a": 0, "b": 0.018, "k": 1972}, np.arange(1900.0, 2024), 0.1),
    "lag": ("a*(1 - exp(-r*max(x - lag, 0)))", {"a": 10, "r": 0.4, "lag": 3.1}, np.linspace(0, 20, 50), 0.3),
}
TABLES = OPEN_ENDS | SYMMETRIES | ZERO_DOSES | YEARS | WAVES_AND_PEAKS | CHANGE_POINTS

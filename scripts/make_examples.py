"""Simulate the tables of `efi example` again. The true values are the numbers in the equations below."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parents[1] / "efi_lightning" / "cli" / "examples"


def growth(rng: np.random.Generator) -> dict:
    soil, light = np.repeat(["clay", "loam", "sand"], 20), np.round(rng.uniform(4, 14, 60), 1)
    height = 6 + 1.5 * light + 4 * (soil == "loam") - 2 * (soil == "sand") + rng.normal(0, 2, 60)
    return {"soil": soil, "light": light, "height": height.round(1)}


def dose_response(rng: np.random.Generator) -> dict:
    dose = np.repeat([0.01, 0.03, 0.1, 0.3, 1, 3, 10, 30, 100], 4)
    return {"dose": dose, "viability": (10 + 90 / (1 + (dose / 1.5) ** 1.2) + rng.normal(0, 4, 36)).round(1)}


def trial(rng: np.random.Generator) -> dict:
    arm, age = rng.choice(["control", "treated"], 200), rng.integers(25, 80, 200)
    cured = 1.5 + 1.1 * (arm == "treated") - 0.04 * age + rng.logistic(size=200) > 0
    return {"arm": arm, "age": age, "cured": np.where(cured, "yes", "no")}


def counts(rng: np.random.Generator) -> dict:
    habitat, temperature = np.repeat(["field", "wood"], 30), np.round(rng.normal(15, 3, 60), 1)
    nights = rng.integers(1, 6, 60)
    moths = rng.poisson(nights * np.exp(-0.5 + 0.6 * (habitat == "wood") + 0.1 * temperature))
    return {"habitat": habitat, "temperature": temperature, "nights": nights, "moths": moths}


def survival(rng: np.random.Generator) -> dict:
    grease, load = np.repeat(["mineral", "synthetic"], 40), np.tile([2, 3, 4, 5], 20)
    life = np.exp(8 - 0.4 * load + 0.5 * (grease == "synthetic")) * rng.weibull(2, 80)
    hours = np.ceil(np.minimum(life, 1200)).astype(int)
    return {"grease": grease, "load": load, "hours": hours, "failed": (life < 1200).astype(int)}


def repeated(rng: np.random.Generator) -> dict:
    patient, week = np.repeat(np.arange(15), 5), np.tile([0, 2, 4, 6, 8], 15)
    strength = 30 + 0.8 * week + rng.normal(0, 5, 15)[patient] + rng.normal(0, 2, 75)
    return {"patient": [f"P{number + 1:02}" for number in patient], "week": week, "strength": strength.round(1)}


def outbreak(rng: np.random.Generator) -> dict:
    simulator = runpy.run_path(str(FOLDER / "outbreak.py"))["Outbreak"]()
    theta = {"r0": np.array([[2.5]]), "days_ill": np.array([[5.0]]), "reported": np.array([[0.4]])}
    return {"day": np.arange(1, 61), "cases": simulator.generate(SimpleNamespace(rows=60), rng, theta)[0]}


if __name__ == "__main__":
    for seed, table in enumerate((growth, dose_response, trial, counts, survival, repeated, outbreak)):
        frame = pd.DataFrame(table(np.random.default_rng(seed)))
        frame.to_csv(FOLDER / f"{table.__name__}.csv", index=False, lineterminator="\n")

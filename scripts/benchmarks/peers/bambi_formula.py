"""Bambi with its defaults: `MODULE FORMULA FAMILY DATA`."""

import sys

import arviz
import bambi
import pandas as pd

if __name__ == "__main__":
    formula, family, path = sys.argv[1:]
    print(arviz.summary(bambi.Model(formula, pd.read_csv(path), family=family).fit(random_seed=0, progressbar=False)))

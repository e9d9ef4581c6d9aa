"""Least squares by statsmodels."""

from statsmodels.regression.linear_model import OLS

from scripts.benchmarks.peers import read

task = read()
print(OLS(task.y, task.x).fit().conf_int())

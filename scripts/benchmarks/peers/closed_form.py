"""Least squares by statsmodels."""

import time

from statsmodels.regression.linear_model import OLS

from scripts.benchmarks.peers import answered, read, save

_, x, y, _, _ = read()
started = time.perf_counter()
intervals = OLS(y, x).fit().conf_int()
seconds = time.perf_counter() - started
print(intervals)
save(**answered(), sampling=seconds)

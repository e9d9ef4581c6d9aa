"""Linear regressions, `y = Xβ + σz`."""

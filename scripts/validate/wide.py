"""Fits of hundreds of parameters, against the t intervals: python -m scripts.validate.wide"""

import numpy as np
import pandas as pd

from tests.references import cases
from tests.references.compare import summary_limits, worst_errors


def factor(rng, rows, levels):
    table = pd.DataFrame({"g": [f"g{row % levels:04}" for row in range(rows)], "y": rng.normal(size=rows)})
    x = pd.get_dummies(table.g, dtype=float).assign(g0000=1.0)
    return cases.Case("y ~ g", table, lambda: cases.regression_limits(x, table.y))


def main():
    rng = np.random.default_rng(0)
    normal = {"model": {"name": "robust", "df": 1e6}, "method": "exact"}  # So many degrees of freedom make it normal.
    engine = {"method": "efi"}
    runs = {
        "500 columns, 3,000 rows": (cases.linear(rng, 3000, 500), engine),
        "1,000 levels, 5,000 rows": (factor(rng, 5000, 1000), engine),
        "`robust`, 300 levels, 3,000 rows": (factor(rng, 3000, 300), normal),
    }
    print("| Table | Method | Trusted | Width error | Centre error, sd |\n" + "|---" * 5 + "|")
    for name, (case, settings) in runs.items():
        fit = case.fit(**settings)
        width, centre = worst_errors(summary_limits(fit), case.reference())
        trusted = "yes" if fit.trusted else "no"
        print(f"| {name} | {fit.method} | {trusted} | {width:+.1%} | {centre:+.2f} |", flush=True)


if __name__ == "__main__":
    main()

"""`method=efi` with default settings on linear models, against the exact t and χ² intervals.

python -m scripts.validate.linear FOLDER_OF_PUBLIC_DATA
"""

import sys
from pathlib import Path

import numpy as np

import efi_lightning as efi
from tests.references import cases, public
from tests.references.compare import summary_limits, worst_errors

ESS = 10_000  # so that a width's Monte Carlo error is about 1%
NIST = ["Norris", "Pontius", "NoInt1", "Longley", "Filip", *(f"Wampler{number}" for number in range(1, 6))]


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    shapes = [(15, 3), (100, 3), (500, 10), (5000, 10)]
    tables = {f"Simulated, n = {rows}, p = {columns}": cases.linear(rng, rows, columns) for rows, columns in shapes}
    tables |= {"penguins": public.penguins(folder), "hills": public.hills(folder)}
    tables |= {f"Scaled by {scale:g}": public.in_units(scale=scale) for scale in (1e-8, 1e8)}
    tables |= {"Shifted by 1e+09": public.in_units(shift=1e9)}
    tables |= {name: public.nist_linear(folder, name) for name in NIST}
    print("| Table | Trusted | Width error | Centre error, sd | Iterations per effective draw |\n" + "|---" * 5 + "|")
    for name, case in tables.items():
        try:
            fit = case.fit(method="efi", ess=ESS)
        except efi.InputError as error:
            print(f"| {name} | refused: {error} | | | |")
            continue
        width, centre = worst_errors(summary_limits(fit), case.reference())
        cost = fit.details["iterations"] * fit.details["chains"] / fit.summary()["ess"].min()
        print(f"| {name} | {fit.trusted} | {width:+.1%} | {centre:+.2f} | {cost:.1f} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Every other model under `method=efi` and `method=exact`, against its reference.

python -m scripts.validate.models FOLDER_OF_PUBLIC_DATA
"""

import sys
from pathlib import Path

import numpy as np

from tests.references import cases, public
from tests.references.compare import summary_limits, worst_errors


def cell(case: cases.Case, method: str, reference: np.ndarray) -> str:
    fit = case.fit(method=method, ess=5000, max_iterations=20_000)
    width, centre = worst_errors(summary_limits(fit), reference)
    return f"{width:+.1%}, {centre:+.2f}" if fit.trusted else "not trusted"


def main(folder: Path) -> None:
    makers = [*cases.CONTINUOUS[1:], cases.box, *cases.CLASSIFIERS]
    tables = {make.__name__: make(np.random.default_rng(0)) for make in makers}
    tables |= {"hills, robust": public.hills(folder, robust=True), "JOBS II": public.jobs(folder)}
    tables |= {"Puromycin": public.puromycin(folder)}
    print("| Case | Rows | `efi`: width, centre | `exact`: width, centre |\n" + "|---" * 4 + "|")
    for name, case in tables.items():
        reference, discrete = case.reference(), name in ("logistic", "multinomial")
        cells = cell(case, "efi", reference), "" if discrete else cell(case, "exact", reference)
        print(f"| {name} | {len(case.table)} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

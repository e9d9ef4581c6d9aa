"""The accuracy and the mixing of every sampler and schedule, on a linear table with n = 500 and p = 10.

python -m scripts.validate.samplers
"""

import numpy as np

from tests.references import cases
from tests.references.compare import summary_limits, worst_errors

SETTINGS = [
    {},
    {"sampler.friction": None},
    *({"sampler": name} for name in ("sghmc", "sgld", "msgld", "psgld")),
    *({"schedule": name} for name in ("decaying", "tempered", "rising_lam")),
    {"schedule.batch_size": 8},
    {"inverse": "constant"},
    {"energy": "efi_a"},
]


def main() -> None:
    case = cases.linear(np.random.default_rng(0), rows=500, columns=10)
    print("| Setting | Last step ε | Burn-in | Iterations per effective draw | Width error | Centre error, sd |")
    print("|---" * 6 + "|")
    for settings in SETTINGS:
        fit = case.fit(method="efi", chains=32, max_iterations=200_000, **settings)
        (width, centre), details = worst_errors(summary_limits(fit), case.reference()), fit.details
        name = " ".join(f"`{key}={'null' if value is None else value}`" for key, value in settings.items())
        cost = details["iterations"] * details["chains"] / fit.summary()["ess"].min()
        figures = f"{details['step_size']:.2g} | {details['burn_in']} | {cost:.1f} | {width:+.1%} | {centre:+.2f}"
        print(f"| {name or 'The defaults'}{'' if fit.trusted else ', not trusted'} | {figures} |", flush=True)


if __name__ == "__main__":
    main()

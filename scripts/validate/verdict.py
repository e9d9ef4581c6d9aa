"""How often the verdict is wrong: on fits that are spoilt on purpose, and on default fits of a right model.

python -m scripts.validate.verdict [spoilt] [default]
"""

import sys
from collections import Counter

import numpy as np

from tests.references import bad_runs, cases

SPOILT = [cases.linear, cases.robust, cases.nonlinear, cases.two_sample, cases.mediation, cases.weibull, cases.logistic]
# How many tables of each. The models whose fits are quick have more.
DEFAULT = {
    cases.linear: 50,
    cases.robust: 30,
    cases.two_sample: 25,
    cases.multivariate_normal: 20,
    cases.mediation: 25,
    cases.nonlinear: 12,
    cases.weibull: 10,
    cases.heteroscedastic: 8,
    cases.g_and_k: 4,
    cases.logistic: 12,
    cases.multinomial: 4,
}


def spoilt() -> int:
    counts: Counter[tuple[bool, bool]] = Counter()
    for make in SPOILT:
        case = make(np.random.default_rng(0))
        reference = case.reference()
        for fault in bad_runs.FAULTS:
            trusted, wrong = bad_runs.spoil(case, fault, reference)
            counts[trusted, wrong] += 1
            print(f"{make.__name__}, {fault}: trusted {trusted}, wrong {wrong}", flush=True)
    for (trusted, wrong), count in sorted(counts.items()):
        print(f"{count} of {counts.total()} spoilt fits: trusted {trusted}, wrong {wrong}")
    return counts[True, True]


def default() -> int:
    untrusted = 0
    for make, count in DEFAULT.items():
        outcomes: Counter[str] = Counter()
        for seed in range(count):
            fit = make(np.random.default_rng([1, seed])).fit(seed=seed)
            outcomes[fit.method if fit.trusted else "untrusted"] += 1
            for reason in fit.reasons + fit.details.get("efi", {}).get("reasons", []):
                print(f"  {make.__name__} {seed}: {reason}", file=sys.stderr, flush=True)
        untrusted += outcomes["untrusted"]
        print(f"{make.__name__}: {dict(outcomes)}", flush=True)
    print(f"{untrusted} of {sum(DEFAULT.values())} default fits are not trusted")
    return untrusted > 0.02 * sum(DEFAULT.values())


if __name__ == "__main__":
    failures = [{"spoilt": spoilt, "default": default}[part]() for part in sys.argv[1:] or ("spoilt", "default")]
    sys.exit(any(failures))

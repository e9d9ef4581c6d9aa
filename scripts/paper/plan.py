"""Each run's name and its arguments: for `efi fit` under fit/, and otherwise for `efi study`.

default/  The product's default settings.
recipe/   The published recipes, on as few tables and iterations as show how they behave.
fit/      Single fits, to one table.
full/     The published recipes at their published lengths and counts, which take weeks on one core.
"""

ON_THE_PAGE = ["default/*", "recipe/*", "fit/*"]
TABLE_FILES = {
    "gauss2": "Gauss2.dat",
    "divorce": "divorce.csv",
    "diabetes": "diabetes_data_upload.csv",
    "breast_cancer": "breast-cancer-wisconsin.data",
    "raisin": "Raisin_Dataset.xlsx",
}
LABELLED_SETS = ("divorce", "diabetes", "breast_cancer", "raisin")
ACTIVATIONS = ("softplus", "tanh", "sigmoid")
WEIGHTS = {(2, 30): "linear", (2, 40): "linear_2_40", (2, 50): "linear_2_50", (4, 50): "linear_4_50"}
# By the rows of both samples and the second's sigma.
TWO_SAMPLES = {
    (100, 0.5): "behrens_fisher",
    (100, 1): "behrens_fisher_equal",
    (1000, 0.5): "behrens_fisher_500",
    (1000, 1): "behrens_fisher_equal_500",
}
NULLS, EFFECTS = [(0.2, 0), (0, 0.2), (0, 0)], [(0.1, 0.4), (-0.1, 0.4), (0.2, 0.2)]
MEDIATION_ROWS = (500, 1000, 2000)

_VARIANCE = "derive='{variance: sigma**2}'"
_QUICK_COOLING = "schedule.cooling=0.998 schedule.burn_in=3000 iterations=3000"
# From where the published step has led, go on with about a tenth of it.
_SMALL_STEP = (
    "schedule.cooling=0.998 schedule.burn_in=5000 iterations=1000 "
    "schedule.later='{after: 3000, latent_step: 0.5, weight_step: 0.005}'"
)
# The burn-in and the iterations after it, for the recipes that run on one table only to show where they go.
_SHORT = {
    **dict.fromkeys([*TWO_SAMPLES.values(), "bivariate_normal"], (2000, 2000)),
    **dict.fromkeys(["linear_efi_a", *WEIGHTS.values(), "logistic"], (600, 400)),
    **{f"mediation_null{case}_{rows}": (300, 200) for rows in MEDIATION_ROWS for case in (1, 2, 3)},
}


def _length(burn_in: int, iterations: int) -> str:
    """A shortened run. As in the published ones, no gradient is clipped once the draws have begun."""
    return f"schedule.burn_in={burn_in} iterations={iterations}" + f" schedule.clip_until={burn_in}" * (burn_in < 2000)


def _effects(rows: int, beta: float, gamma: float) -> str:
    return f"simulate.rows={rows} simulate.given.beta={beta} simulate.given.gamma={gamma}"


def _default() -> dict[str, str]:
    known = "linear_known_sigma baselines=[ols]"
    return {
        "linear": f"linear replicates=1000 {_VARIANCE}",
        "linear_known_sigma": "linear_known_sigma",
        **{f"linear_{name}": f"{known} inverse.activation={name}" for name in ACTIVATIONS},
        "linear_efi_a": f"{known} energy=efi_a",
        **{f"linear_{eta}_{lam}": f"linear baselines=[ols] eta={eta} lam={lam} {_VARIANCE}" for eta, lam in WEIGHTS},
        **{
            name: f"behrens_fisher simulate.rows={rows} simulate.given.sigma={sigma}"
            for (rows, sigma), name in TWO_SAMPLES.items()
        },
        **{name: name for name in ("bivariate_normal", "outliers", "gauss2", "logistic", *LABELLED_SETS)},
        **{
            f"mediation_{rows}_{beta}_{gamma}": f"mediation {_effects(rows, beta, gamma)}"
            for rows in MEDIATION_ROWS
            for beta, gamma in NULLS + EFFECTS
        },
    }


def _recipe() -> dict[str, str]:
    outliers = {
        "outliers": _QUICK_COOLING,
        "outliers_clean": f"{_QUICK_COOLING} simulate.outliers=null",
        "outliers_small_step": _SMALL_STEP,
    }
    null = f"mediation {_effects(500, 0, 0.4)}"
    return {
        **{f"{name}_bias": f"outliers inverse=constant replicates=20 {more}" for name, more in outliers.items()},
        **{f"{name}_network": f"outliers replicates=1 {more}" for name, more in outliers.items()},
        "behrens_fisher_bias": "behrens_fisher inverse=constant replicates=100",
        "mediation_null_bias": f"{null} inverse=constant replicates=50",
        "mediation_effect_bias": "mediation inverse=constant replicates=50",
        # With one table and one seed, these two get the same noise, so that only the network differs.
        "mediation_paired_network": f"{null} replicates=1 {_length(5000, 10000)}",
        "mediation_paired_bias": f"{null} replicates=1 {_length(5000, 10000)} inverse=constant",
        **{f"short_{name}": f"{name} replicates=1 {_length(*length)}" for name, length in _SHORT.items()},
        "short_logistic_bias": f"logistic inverse=constant replicates=1 {_length(10000, 5000)}",
        "short_logistic_bias_lam_30": f"logistic inverse=constant replicates=1 {_length(4000, 3000)} lam=30",
    }


def _fits() -> dict[str, str]:
    return {
        "known_sigma_recipe": "paper/linear_known_sigma",
        "known_sigma_exact": "linear_known_sigma method=exact ess=40000",
        "gauss2": "gauss2 method=efi",
        "gauss2_exact": "gauss2 method=exact ess=20000",
        **{f"{name}_recipe": f"paper/{name} {_length(2500, 1000)}" for name in LABELLED_SETS},
        "gauss2_recipe": f"paper/gauss2 schedule.later.after=4000 {_length(6000, 4000)}",
    }


def _full() -> dict[str, str]:
    hundreds = ["linear_known_sigma", "linear_efi_a", *WEIGHTS.values(), "bivariate_normal", "logistic"]
    hundreds += [f"mediation_null{case}_{rows}" for rows in MEDIATION_ROWS for case in (1, 2, 3)]
    return {
        **{name: f"{name} replicates=100" for name in hundreds},
        **{f"linear_{name}": f"linear_known_sigma replicates=100 inverse.activation={name}" for name in ACTIVATIONS},
        **{name: f"{name} replicates=200" for name in TWO_SAMPLES.values()},
        **{name: f"{name} replicates=1" for name in ("outliers", "gauss2")},
        **{name: name for name in LABELLED_SETS},
        **{
            f"mediation_{rows}_{beta}_{gamma}": f"mediation replicates=100 {_effects(rows, beta, gamma)}"
            for rows in MEDIATION_ROWS
            for beta, gamma in EFFECTS
        },
    }


STUDIES = {
    f"{tier}/{name}": f"experiment={folder}{arguments}".strip()
    for tier, folder, studies in (
        ("default", "", _default()),
        ("recipe", "paper/", _recipe()),
        ("fit", "", _fits()),
        ("full", "paper/", _full()),
    )
    for name, arguments in studies.items()
}


def command(name: str) -> str:
    return "fit" if name.startswith("fit/") else "study"

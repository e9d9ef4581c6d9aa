"""Each study's name and its arguments for `efi study`.

default/  The product's default settings.
recipe/   The published recipes, on as few tables and iterations as show how they behave.
full/     The published recipes at their published lengths and counts, which take weeks on one core.
"""

ON_THE_PAGE = ["default/*", "recipe/*"]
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
_SHORT = "schedule.burn_in=2000 iterations=3000"
_SMALL_STEP = "schedule.latent_step.scale=5000000"


def _effects(rows: int, beta: float, gamma: float) -> str:
    return f"simulate.rows={rows} simulate.given.beta={beta} simulate.given.gamma={gamma}"


def _default() -> dict[str, str]:
    known = "linear_known_sigma baselines=[ols]"
    return {
        "linear": f"linear replicates=1000 {_VARIANCE}",
        "linear_known_sigma": "linear_known_sigma",
        **{f"linear_{name}": f"{known} replicates=100 inverse.activation={name}" for name in ACTIVATIONS},
        "linear_efi_a": f"{known} replicates=20 energy=efi_a",
        **{
            f"linear_{eta}_{lam}": f"linear baselines=[ols] replicates=100 eta={eta} lam={lam} {_VARIANCE}"
            for eta, lam in WEIGHTS
        },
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
    outliers = {"outliers": "", "outliers_clean": "simulate.outliers=null", "outliers_small_step": _SMALL_STEP}
    short = ["linear_efi_a", *WEIGHTS.values(), *TWO_SAMPLES.values(), "bivariate_normal", "gauss2", "logistic"]
    short += [f"mediation_null{case}_500" for case in (1, 2, 3)]
    return {
        "linear_known_sigma": "linear_known_sigma replicates=1",
        **{
            f"{name}_bias": f"outliers inverse=constant replicates=20 {_QUICK_COOLING} {more}"
            for name, more in outliers.items()
        },
        **{f"{name}_network": f"outliers replicates=1 {_QUICK_COOLING} {more}" for name, more in outliers.items()},
        "mediation_null_bias": f"mediation inverse=constant replicates=100 {_effects(500, 0, 0.4)}",
        "mediation_effect_bias": "mediation inverse=constant replicates=100",
        "mediation_null_network": f"mediation replicates=1 {_effects(500, 0, 0.4)}",
        **{f"short_{name}": f"{name} replicates=1 {_SHORT}" for name in short},
        **{f"short_{name}": f"{name} folds=2 schedule.burn_in=1000 iterations=1000" for name in LABELLED_SETS},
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
        ("full", "paper/", _full()),
    )
    for name, arguments in studies.items()
}

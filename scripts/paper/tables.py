"""The tables of docs/paper.md, from whichever studies have finished."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from paper import plan, published
from paper.result import NOT_RUN, Result, fit_cell, fitted

SIGNAL, NULL = ["Intercept", "x1", "x2", "x3", "x4"], ["x5", "x6", "x7", "x8", "x9"]
PATHS = ["y:t", "y:m", "y:x1", "y:x2", "m:t", "m:x1", "m:x2"]
WALD_WIDTH = 3.92  # in standard deviations
_MARKED = re.compile(r"^<!-- table: (\w+) -->\n(?:\|.*\n)*", re.MULTILINE)


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def linear(default: Path) -> str:
    rows = []
    for name in ("linear", *published.LINEAR):
        result, groups = Result(default / name), [SIGNAL, NULL, ["variance"]]
        if name in published.LINEAR:
            rows.append([f"`{name}`", "published", *(*published.LINEAR[name], "-")[:3], "100"])
        for method in ("efi", "exact", "ols"):
            cells = [result.interval(method, *group) for group in groups]
            if cells[0] != "-" and (result.finished or method == "efi"):
                first = method == "efi" and name not in published.LINEAR
                rows.append([f"`{name}`" * first, method, *cells, result.counts() * (method == "efi")])
    return markdown(["Study", "Method", "Signal", "Null", "σ²", "Replicates"], rows)


def two_samples(default: Path) -> str:
    methods, rows = ("efi", "exact", "behrens_fisher", "welch", "hsu_scheffe"), []
    for (size, sigma), name in plan.TWO_SAMPLES.items():
        result = Result(default / name)
        ours = [result.interval(method, "difference") for method in methods]
        rows.append([size // 2, f"{sigma**2:g}, 1", published.TWO_SAMPLES[name], *ours, result.counts()])
    return markdown(["n", "Variances", "Published", *methods, "Replicates"], rows)


def two_sample_recipe(recipe: Path) -> str:
    result = Result(recipe / "behrens_fisher_bias")
    names = ("difference", "sigma[a]", "sigma[b]")
    rows = [
        [f"`{name}`", *(result.interval(method, name) for method in ("efi", "exact"))]
        + [*_medians(result, name, ("efi", "exact")), result.counts()]
        for name in names
    ]
    return markdown(["Quantity", "Recipe", "exact", "Estimate, recipe", "Estimate, exact", "Replicates"], rows)


def by_parameter(folder: Path, figures: Mapping[str, str], methods: Sequence[str]) -> str:
    result = Result(folder)
    rows = [
        [f"`{name}`", figure, *(result.interval(method, name) for method in methods), result.counts()]
        for name, figure in figures.items()
    ]
    return markdown(["Parameter", "Published", *methods, "Replicates"], rows)


def gauss2(output: Path) -> str:
    fits = [fitted(output / "fit" / name) for name in ("gauss2", "gauss2_exact")]
    study, rows = Result(output / "default/gauss2"), []
    for name, (value, deviation) in published.GAUSS2_CERTIFIED.items():
        on_nist = [fit_cell("{estimate:#.5g} ({width:#.3g})", fit, name) for fit in fits]
        simulated = [study.interval(method, name) for method in ("efi", "exact", "nls")]
        rows.append([f"`{name}`", f"{value:#.5g} ({WALD_WIDTH * deviation:#.3g})", published.GAUSS2[name]])
        rows[-1] += [*on_nist, *simulated]
    simulated = [f"Simulated, {method}" for method in ("efi", "exact", "nls")]
    return markdown(["Parameter", "Certified", "Published", "efi", "exact", *simulated], rows)


def known_sigma(fits: Path) -> str:
    recipe, exact = (fitted(fits / f"known_sigma_{name}") for name in ("recipe", "exact"))
    names = [*SIGNAL, *NULL]
    if recipe.empty or exact.empty:
        return markdown(["", *names], [["Width over exact", *[NOT_RUN] * len(names)]])
    lines = {
        "Width over exact": (recipe["width"] / exact["width"], ".2f"),
        "Centre less exact, in sd": (WALD_WIDTH * (recipe["estimate"] - exact["estimate"]) / exact["width"], "+.2f"),
        "Effective sample size": (recipe["ess"], ".0f"),
    }
    rows = [
        [title, *(format(value, form) for value in (*values[names], values[names].mean()))]
        for title, (values, form) in lines.items()
    ]
    return markdown(["", *names, "Mean"], rows)


def outliers(default: Path) -> str:
    result = Result(default / "outliers")
    rows = [
        [method, result.interval(method, *SIGNAL[1:], *NULL), result.interval(method, "Intercept")]
        + [*_medians(result, "Intercept", [method]), *_medians(result, "variance", [method]), result.counts()]
        for method in ("efi", "exact", "ols", "robust")
    ]
    rows[1:] = [[*row[:-1], ""] for row in rows[1:]]
    return markdown(["Method", "Slopes", "Intercept", "Its estimate", "σ²'s estimate", "Replicates"], rows)


def outlier_recipe(recipe: Path) -> str:
    rows = []
    for name in _named("recipe/outliers"):
        result = Result(recipe / name)
        medians = [_medians(result, quantity, ("efi", "ols")) for quantity in ("variance", "Intercept")]
        rows.append([f"`{name}`", *medians[0], *medians[1], result.counts()])
    header = ["Study", "σ², recipe", "σ², ols", "Intercept, recipe", "Intercept, ols", "Replicates"]
    return markdown(header, rows)


def accuracy(default: Path) -> str:
    methods, rows = ("efi", "all_labels", "labelled_only", "self_training", "label_propagation"), []
    for name, figure in published.ACCURACY.items():
        result = Result(default / name)
        ours = [result.cell("{accuracy:.1%} ± {accuracy_se:.1%}", method).replace("%", "") for method in methods]
        rows.append([f"`{name}`", figure, *ours, result.counts()])
    return markdown(["Table", "Published", *methods, "Folds"], rows)


def mediation(default: Path) -> str:
    methods, rows = ("efi", "efi_minimax", "exact", "sobel", "maxp", "minimax", "bootstrap"), []
    for size, figures in published.MEDIATION.items():
        for (beta, gamma), figure in zip(plan.NULLS + plan.EFFECTS, figures, strict=True):
            result = Result(default / f"mediation_{size}_{beta}_{gamma}")
            ours = [_rejection(result, method) * result.finished for method in methods]
            rows.append([size, f"{beta}, {gamma}", figure, *ours, result.counts()])
    return markdown(["n", "β, γ", "Published", *methods, "Replicates"], rows)


def mediation_recipe(recipe: Path) -> str:
    rows = []
    for name in _named("recipe/mediation"):
        result = Result(recipe / name)
        rates = [_rejection(result, method) for method in ("efi", "exact")]
        intervals = [result.interval(method, *names) for names in (["indirect"], PATHS) for method in ("efi", "exact")]
        rows.append([f"`{name}`", *rates, *intervals, result.counts()])
    header = [f"{what}, {method}" for what in ("Rejects", "βγ", "Coefficients") for method in ("recipe", "exact")]
    return markdown(["Study", *header, "Replicates"], rows)


def overview(output: Path, prefix: str, coverage: bool = True) -> str:
    """Every finished study of EFI's intervals, against its exact baseline or else its classical one."""
    rows = []
    for name in _named(prefix):
        result = Result(output / prefix.partition("/")[0] / name)
        if result.finished and (result.folder / "tests.csv").exists() and len(result.rows("efi")):
            base = next(method for method in ("exact", "ols", "wald") if len(result.rows(method)))
            covered = [result.cell("{coverage:.3f}", method) for method in ("efi", base)] * coverage
            rows.append([f"`{name}`", result.counts(), base, *covered, *result.against(base)])
    header = ["Study", "Replicates", "Baseline", *["Coverage", "Baseline's"] * coverage, "Width ratio", "Centre gap"]
    return markdown(header, rows)


def tables(output: Path) -> dict[str, str]:
    default, recipe = output / "default", output / "recipe"
    return {
        "defaults": overview(output, "default/"),
        "linear": linear(default),
        "known_sigma": known_sigma(output / "fit"),
        "two_samples": two_samples(default),
        "two_sample_recipe": two_sample_recipe(recipe),
        "bivariate_normal": by_parameter(default / "bivariate_normal", published.BIVARIATE_NORMAL, ("efi", "exact")),
        "outliers": outliers(default),
        "outlier_recipe": outlier_recipe(recipe),
        "gauss2": gauss2(output),
        "logistic": by_parameter(default / "logistic", published.LOGISTIC, ("efi", "wald")),
        "accuracy": accuracy(default),
        "mediation": mediation(default),
        "mediation_recipe": mediation_recipe(recipe),
        "short_recipes": overview(output, "recipe/short_", coverage=False),
        "full_recipes": overview(output, "full/"),
    }


def fill(page: str, found: Mapping[str, str]) -> str:
    """Replace the table under each `<!-- table: NAME -->` line."""
    return _MARKED.sub(lambda mark: f"<!-- table: {mark[1]} -->\n{found[mark[1]]}", page)


def _named(prefix: str) -> list[str]:
    return [name.partition("/")[2] for name in plan.STUDIES if name.startswith(prefix)]


def _medians(result: Result, quantity: str, methods: Sequence[str]) -> list[str]:
    return [result.cell("{estimate:.2f}", method, [quantity], "replicates.csv") for method in methods]


def _rejection(result: Result, method: str) -> str:
    return result.cell("{rejection:.3f}", method, ["indirect"], "tests.csv")

"""The tables of docs/paper.md, from whichever studies have finished."""

from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from paper import plan, published

NOT_RUN = "not run"
SIGNAL, NULL = ["Intercept", "x1", "x2", "x3", "x4"], ["x5", "x6", "x7", "x8", "x9"]


class Result:
    """One study's folder. Every figure of a study that has not finished reads `not run`."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.finished = folder, (folder / "study.csv").exists()

    def rows(self, method: str, names: Sequence[str] | None = None, file: str = "study.csv") -> pd.DataFrame:
        table = pd.read_csv(self.folder / file)
        return table[(table["method"] == method) & (names is None or table["parameter"].isin(names or []))]

    def cell(self, form: str, method: str, names: Sequence[str] | None = None, file: str = "study.csv") -> str:
        """Fill `form` with the columns' means over the named quantities."""
        if not self.finished:
            return NOT_RUN
        means = self.rows(method, names, file).select_dtypes("number").mean()
        return "-" if means.isna().all() or "nan" in form.format(**means) else form.format(**means)

    def interval(self, method: str, *names: str) -> str:
        return self.cell("{coverage:.3f} ({width:#.3g})", method, names)

    def counts(self) -> str:
        """EFI's replicates, with how many of them were not trusted and how many failed."""
        if not self.finished:
            return NOT_RUN
        row = self.rows("efi").iloc[0]
        troubles = [f"{row[kind]} {kind}" for kind in ("untrusted", "failed") if row[kind]]
        return ", ".join([f"{row['replicates'] + row['failed']:,}", *troubles])

    def against(self, baseline: str) -> tuple[str, str]:
        """The range over quantities of EFI's mean width over the baseline's, and the typical gap between centres."""
        if not self.finished:
            return NOT_RUN, NOT_RUN
        ours, theirs = (
            self.rows(method, file="replicates.csv").dropna(subset="lower").set_index(["replicate", "parameter"])
            for method in ("efi", baseline)
        )
        both = ours.join(theirs.add_suffix("_base"), how="inner")
        if both.empty:
            return "-", "-"
        width, base = both["upper"] - both["lower"], both["upper_base"] - both["lower_base"]
        ratio = width.groupby("parameter").mean() / base.groupby("parameter").mean()
        gap = ((3.92 * (both["estimate"] - both["estimate_base"]) / base) ** 2).mean() ** 0.5
        return f"{ratio.min():.3f} to {ratio.max():.3f}", f"{gap:.2f}"


def markdown(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return f"## {title}\n\n" + "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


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
    return markdown("Linear", ["Study", "Method", "Signal", "Null", "σ²", "Replicates"], rows)


def two_samples(default: Path) -> str:
    methods, rows = ("efi", "exact", "behrens_fisher", "welch", "hsu_scheffe"), []
    for (size, sigma), name in plan.TWO_SAMPLES.items():
        result = Result(default / name)
        ours = [result.interval(method, "difference") for method in methods]
        rows.append([size // 2, f"{sigma**2:g}, 1", published.TWO_SAMPLES[name], *ours, result.counts()])
    return markdown("Behrens-Fisher", ["n", "Variances", "Published", *methods, "Replicates"], rows)


def by_parameter(folder: Path, figures: dict[str, str], methods: Sequence[str]) -> str:
    result = Result(folder)
    rows = [[name, figure, *(result.interval(method, name) for method in methods)] for name, figure in figures.items()]
    return markdown(f"{folder.name}: {result.counts()}", ["Parameter", "Published", *methods], rows)


def outliers(default: Path) -> str:
    result = Result(default / "outliers")
    rows = [
        [method, result.interval(method, "Intercept"), result.interval(method, *SIGNAL[1:], *NULL)]
        + [result.cell("{bias:+.2f}", method, [name]) for name in ("Intercept", "variance")]
        for method in ("efi", "exact", "ols", "robust")
    ]
    return markdown(
        f"Outliers: {result.counts()}", ["Method", "Intercept", "Slopes", "Intercept's bias", "σ²'s bias"], rows
    )


def outlier_recipe(recipe: Path) -> str:
    rows = []
    for name in (name.removeprefix("recipe/") for name in plan.STUDIES if name.startswith("recipe/outliers")):
        result = Result(recipe / name)
        variances = [result.cell("{estimate:.2f}", method, ["variance"], "replicates.csv") for method in ("efi", "ols")]
        slopes = [result.interval(method, *SIGNAL[1:], *NULL) for method in ("efi", "ols")]
        rows.append([f"`{name}`", *variances, *slopes, result.counts()])
    header = ["Study", "σ², recipe", "σ², ols", "Slopes, recipe", "Slopes, ols", "Replicates"]
    return markdown("The outlier recipe", header, rows)


def accuracy(default: Path, recipe: Path) -> str:
    methods, rows = ("efi", "all_labels", "labelled_only", "self_training", "label_propagation"), []
    for name, figure in published.ACCURACY.items():
        result, short = Result(default / name), Result(recipe / f"short_{name}")
        ours = [result.cell("{accuracy:.1%} ± {accuracy_se:.1%}", method).replace("%", "") for method in methods]
        literal = short.cell("{accuracy:.1%}", "efi").replace("%", "")
        rows.append([name, figure, *ours, result.counts(), literal])
    return markdown("Semi-supervised", ["Table", "Published", *methods, "Folds", "Short recipe"], rows)


def mediation(default: Path) -> str:
    methods, rows = ("efi", "efi_minimax", "exact", "sobel", "maxp", "minimax", "bootstrap"), []
    for size, figures in published.MEDIATION.items():
        for (beta, gamma), figure in zip(plan.NULLS + plan.EFFECTS, figures, strict=True):
            result = Result(default / f"mediation_{size}_{beta}_{gamma}")
            ours = [_rejection(result, method) * result.finished for method in methods]
            rows.append([size, f"{beta}, {gamma}", figure, *ours, result.counts()])
    return markdown("Mediation", ["n", "β, γ", "Published", *methods, "Replicates"], rows)


def mediation_recipe(recipe: Path) -> str:
    rows = []
    for name in (name.removeprefix("recipe/") for name in plan.STUDIES if name.startswith("recipe/mediation")):
        result = Result(recipe / name)
        rates = [_rejection(result, method) for method in ("efi", "exact", "maxp")]
        rows.append(
            [
                f"`{name}`",
                *rates,
                *(result.interval(method, "indirect") for method in ("efi", "exact")),
                result.counts(),
            ]
        )
    header = ["Study", "Rejects, recipe", "Rejects, exact", "Rejects, maxp", "βγ, recipe", "βγ, exact", "Replicates"]
    return markdown("The mediation recipe", header, rows)


def _rejection(result: Result, method: str) -> str:
    return result.cell("{rejection:.3f}", method, ["indirect"], "tests.csv")


def overview(output: Path, tier: str) -> str:
    """Every finished study of intervals, against its exact baseline or else its classical one."""
    rows = []
    for name in (name for name in plan.STUDIES if name.startswith(tier)):
        result = Result(output / name)
        if result.finished and (result.folder / "tests.csv").exists():
            base = next(method for method in ("exact", "ols", "wald") if len(result.rows(method)))
            coverage = [result.cell("{coverage:.3f}", method) for method in ("efi", base)]
            rows.append([f"`{name.removeprefix(tier)}`", result.counts(), base, *coverage, *result.against(base)])
    header = ["Study", "Replicates", "Baseline", "Coverage", "Baseline's", "Width ratio", "Centre gap"]
    return markdown(f"Overview of {tier}", header, rows)


def tables(output: Path) -> str:
    default, recipe = output / "default", output / "recipe"
    parts = [
        linear(default),
        two_samples(default),
        by_parameter(default / "bivariate_normal", published.BIVARIATE_NORMAL, ("efi", "exact")),
        outliers(default),
        outlier_recipe(recipe),
        by_parameter(default / "gauss2", published.GAUSS2, ("efi", "exact", "nls")),
        by_parameter(default / "logistic", published.LOGISTIC, ("efi", "wald")),
        accuracy(default, recipe),
        mediation(default),
        mediation_recipe(recipe),
        *(overview(output, tier) for tier in ("default/", "recipe/", "full/")),
    ]
    return "\n".join(parts)

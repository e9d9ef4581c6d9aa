"""One finished study or fit, read back from its folder as the cells of a table."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

NOT_RUN = "not run"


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
        """The first method's replicates, with how many of them were not trusted and how many failed."""
        if not self.finished:
            return NOT_RUN
        row = pd.read_csv(self.folder / "study.csv").iloc[0]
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


def fitted(folder: Path) -> pd.DataFrame:
    """A fit's summary by parameter, with each interval's `width`. It is empty if the fit has not finished."""
    if not (folder / "summary.csv").exists():
        return pd.DataFrame()
    return pd.read_csv(folder / "summary.csv", index_col="parameter").eval("width = upper - lower")


def fit_cell(form: str, summary: pd.DataFrame, name: str) -> str:
    if name not in summary.index:
        return NOT_RUN
    return "-" if pd.isna(summary.loc[name, "width"]) else form.format(**summary.loc[name])

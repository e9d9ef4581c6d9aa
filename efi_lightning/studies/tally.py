"""Coverage, width, bias and rejection rates, accumulated batch by batch."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torchmetrics import Metric

LEVELS = np.concatenate([np.arange(0, 20) / 20, [0.98, 0.99, 1.0]])
_MEASURES = ("coverage", "width", "bias", "rejection", "untrusted", "trusted_coverage", "open")
COLUMNS = ["method", "parameter", "coverage", "coverage_se", "width", "replicates"]


class Means(Metric):
    """The mean of each cell over the replicates in which it is not NaN, with the number of those."""

    total: Tensor
    count: Tensor
    full_state_update = False

    def __init__(self, cells: int) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("total", torch.zeros(cells, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros(cells, dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, values: Tensor) -> None:
        """`values` is (replicate, cell)."""
        self.total += values.nansum(0)
        self.count += (~values.isnan()).sum(0)

    def compute(self) -> Tensor:
        return self.total / self.count


class CoverageTables:
    """The results of a coverage study so far."""

    def __init__(self, methods: Sequence[str], truth: Mapping[str, float]) -> None:
        self.methods, self.truth, self.replicates = list(methods), dict(truth), 0
        self._cells: dict[tuple[str, str], Means] = {}

    def add(self, records: pd.DataFrame) -> None:
        self.replicates += records["replicate"].nunique()
        for key, rows in records[records["parameter"] != ""].groupby(["method", "parameter"], sort=False):
            lower, upper, truth = (rows[column].to_numpy(float) for column in ("lower", "upper", "truth"))
            trusted = rows["trusted"].to_numpy(bool)
            covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
            is_open = np.isinf(lower) | np.isinf(upper)
            with np.errstate(invalid="ignore"):
                sizes = [np.where(np.isinf(size), np.nan, size) for size in (upper - lower, rows["estimate"] - truth)]
            measures = [covered, *sizes, rows["rejected"], ~trusted, np.where(trusted, covered, np.nan), is_open]
            # The narrowest interval that holds the truth has this level.
            needed = np.abs(2 * rows["rank"].to_numpy(float) - 1)[:, None]
            by_level = np.where(np.isnan(needed), np.nan, needed <= LEVELS)
            values = torch.tensor(np.column_stack([*measures, by_level]).astype(float))
            self._cells.setdefault(key, Means(values.shape[1])).update(values)

    def summary(self) -> pd.DataFrame:
        """One row for each method and quantity with an interval. A method that always failed has empty rows."""
        table = self._table()
        return table[table["coverage"].notna() | (table["replicates"] == 0)].reset_index(drop=True)

    def tests(self) -> pd.DataFrame:
        """How often each method rejects that a quantity is zero."""
        columns = ["method", "parameter", "truth", "rejection", "rejection_se", "replicates", "untrusted", "failed"]
        return self._table()[columns]

    def curves(self) -> dict[str, pd.DataFrame]:
        """For each method, coverage by level (rows) and quantity (columns)."""
        curves: dict[str, dict[str, np.ndarray]] = {method: {} for method in self.methods}
        for (method, name), means in self._cells.items():
            if means.count[0]:
                curves[method][name] = means.compute()[len(_MEASURES) :].numpy()
        return {method: pd.DataFrame(found, index=LEVELS) for method, found in curves.items() if found}

    def metrics(self) -> dict[str, float]:
        """What a logger is told."""
        table = self._table()
        return {
            f"{measure}/{row['method']}/{row['parameter']}": float(row[measure])
            for row in table.to_dict("records")
            for measure in ("coverage", "width", "bias", "rejection", "untrusted", "failed")
            if np.isfinite(row[measure])
        }

    def _table(self) -> pd.DataFrame:
        rows = []
        for method in self.methods:
            own = {name: means for (other, name), means in self._cells.items() if other == method}
            for name, means in own.items():
                row = dict(zip(_MEASURES, means.compute().tolist(), strict=False))
                place = _MEASURES.index("untrusted")
                counts = {"replicates": int(means.count[place]), "untrusted": int(means.total[place])}
                counts["open"] = int(means.total[_MEASURES.index("open")])
                rows.append(row | counts | {"method": method, "parameter": name})
            if not own:
                rows += [{"method": method, "parameter": name, "replicates": 0, "untrusted": 0} for name in self.truth]
        table = pd.DataFrame(rows, columns=["method", "parameter", "replicates", *_MEASURES])
        table["open"] = table["open"].astype(float).fillna(0).astype(int)
        table["truth"] = table["parameter"].map(self.truth)
        table["failed"] = self.replicates - table["replicates"]
        for rate in ("coverage", "rejection"):
            table[f"{rate}_se"] = np.sqrt(table[rate] * (1 - table[rate]) / table["replicates"])
        more = ["truth", "bias", "rejection", "rejection_se", "untrusted", "failed", "trusted_coverage", "open"]
        return table[[*COLUMNS, *more]]

"""The tables that need only the draws: ratios and the groups' effects."""

import numpy as np
import pandas as pd

from efi_lightning.results.findings import Findings
from efi_lightning.results.law import Law
from efi_lightning.results.quantities import spread

_INTERVAL = ["estimate", "sd", "lower", "upper"]


def ratios(law: Law, found: Findings, level: float) -> pd.DataFrame:
    rows = [(name, kind, text) for kind, each in found.ratios.items() for name, text in each.items()]
    draws = np.reshape([law.quantity(text).draws for *_, text in rows], (len(rows), law.size))
    columns = {"kind": [kind for _, kind, _ in rows], **spread(draws, level)}
    return pd.DataFrame(columns, index=pd.Index([name for name, *_ in rows], name="parameter")).drop(columns="sd")


def groups(law: Law, level: float) -> pd.DataFrame:
    labelled = {name: vector for name, vector in law.unlisted.items() if vector.labels}
    keys = [(name, label) for name, vector in labelled.items() for label in vector.labels]
    table = np.empty((0, len(_INTERVAL)))
    for vector in labelled.values():
        # In parts, so that thousands of groups need little more memory than their draws.
        for part in np.array_split(
            vector.draws.reshape(law.size, len(vector.labels)), 1 + len(vector.labels) // 256, 1
        ):
            table = np.vstack([table, np.column_stack(list(spread(part.T.astype(np.float64, "C"), level).values()))])
    return pd.DataFrame(table, pd.MultiIndex.from_tuples(keys, names=["effect", "group"]), _INTERVAL)

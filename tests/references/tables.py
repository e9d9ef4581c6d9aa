"""A table's values as plain lists, to compare with what was written."""

import pandas as pd


def values(table):
    table.require(table.frame.columns)
    return {name: [None if pd.isna(cell) else cell for cell in column] for name, column in table.frame.items()}

"""The check that a design matrix determines its coefficients, whatever the units and origins of its columns."""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from efi_lightning.core.design import Equation
from efi_lightning.core.errors import InputError
from efi_lightning.core.suggest import counted, listing, quoted

# Below this singular value, least squares in float64 loses the digits that intervals need.
NEARLY_COLLINEAR = 1e-7
_ROUNDING = 4 * np.finfo(np.float64).eps
_BLOCK = 20_000
# From this many multiplications in the QR factors, a cheaper test first clears the columns that it can.
SCREEN_FROM_WORK = 2e9
_GLANCE = 2000  # rows, which mostly show that two factors are crossed


def check_rank(equation: Equation, spare_rows: int = 1) -> None:
    """Refuse too few rows, a constant column, or collinear columns, naming them."""
    x, names = equation.x.numpy(), equation.names
    rows, width = x.shape
    if rows < width + spare_rows:
        term, members = max(equation.terms.items(), key=lambda item: len(item[1]))
        cause = f" {quoted(term)} alone takes {len(members)}." if len(members) > 2 else ""
        raise InputError(
            f"The formula has {counted(width, 'coefficient')} but only {counted(rows, 'row')} can be used. "
            f"There must be {'more rows than' if spare_rows else 'as many rows as'} parameters.{cause}"
        )
    low, high = x.min(axis=0), x.max(axis=0)
    size = np.maximum(-low, high)
    if not size.all():
        raise InputError(
            f"{quoted(names[size.argmin()])} is constant: it is zero in every row that is used. Remove it."
        )
    constant = high - low <= _ROUNDING * size
    anchor = _constant_in_span(equation, constant)
    kept = np.array([index for index in range(width) if index not in anchor[:1]], dtype=int)
    if constant[kept].any():
        raise InputError(
            f"{quoted(names[kept[constant[kept]][0]])} is constant in the rows that are used, so it cannot be told "
            "from the intercept. Remove it from the formula."
        )
    centre = x.mean(axis=0) if anchor else np.zeros(width)
    if len(kept) and rows * width**2 >= SCREEN_FROM_WORK:
        kept = _suspects(x, kept, centre, size)
    if not len(kept):
        return
    factor = triangle(x, kept, centre[kept], size[kept])
    norms = np.linalg.norm(factor, axis=0)
    factor /= norms
    np.fill_diagonal(factor, np.where(np.abs(factor.diagonal()) < 1e-30, 1e-30, factor.diagonal()))
    # Column j of the inverse is the combination of the first j columns that is nearest to zero, over its length.
    with np.errstate(all="ignore"):
        inverse = np.abs(solve_triangular(factor, np.eye(len(kept)), check_finite=False))
        # Rounding is relative to a column's size before centring, so a far origin hides an exact dependence.
        exact = _ROUNDING * (np.sqrt(rows) / norms) @ inverse > 1
        dependent = exact | (np.linalg.norm(inverse, axis=0) > 1 / NEARLY_COLLINEAR)
    if dependent.any():
        first = dependent.argmax()
        weights = inverse[:, first]
        involved = [names[index] for index in kept[weights > 1e-4 * weights.max()]]
        involved = [names[index] for index in anchor[:1] if len(anchor) > 1 or len(involved) == 1] + involved
        if exact[first] or weights.max() > 1e12:
            last = next((term for term, members in equation.terms.items() if members == (names[kept[first]],)), None)
            cure = f"Remove one, as by adding '- {last}' to the formula." if last else "Remove one."
            raise InputError(f"The columns {listing(involved)} are collinear: the others determine each. {cure}")
        raise InputError(
            f"The columns {listing(involved)} are nearly collinear, too nearly for their coefficients to be told "
            "apart. Remove one; for powers, use poly(x, degree) or center(x)."
        )


def triangle(x: np.ndarray, columns: np.ndarray, centre: np.ndarray, size: np.ndarray) -> np.ndarray:
    """R of the QR factors of some centred and scaled columns, worked out a block of rows at a time."""
    factor = np.empty((0, len(columns)))
    for start in range(0, len(x), _BLOCK):
        block = (x[start : start + _BLOCK, columns] - centre) / size
        factor = np.asarray(np.linalg.qr(np.vstack([factor, block]), mode="r"))
    return factor


def _suspects(x: np.ndarray, columns: np.ndarray, centre: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The columns that may be in a dependence, from their products, which are cheap but lose half of the digits."""
    sample = x[:: 1 + len(x) // 1_000]
    full = np.count_nonzero(sample, axis=0) > len(sample) / 5
    products, step = np.zeros((len(size), len(size))), 1 + _BLOCK * 100 // len(size)
    for start in range(0, len(x), step):
        block = x[start : start + step]
        dense = (block[:, full] - centre[full]) / size[full]
        rows, places = np.divmod(np.flatnonzero((block != 0) & ~full), len(size))
        thin = sparse.csr_array((block[rows, places] / size[places], (rows, places)), shape=block.shape)
        products += (thin.T @ thin).toarray()
        across = thin.T @ dense
        products[:, full] += across
        products[full] += across.T
        products[np.ix_(full, full)] += dense.T @ dense
    # A column of mostly zeros can be centred afterwards with no loss.
    means = np.where(full, 0, centre / size)
    products = (products - len(x) * np.outer(means, means))[np.ix_(columns, columns)]
    lengths = np.sqrt(products.diagonal())
    values, vectors = np.linalg.eigh(products / np.outer(lengths, lengths))
    # The second bound is for columns with a far origin, whose rounding hides an exact dependence.
    small = values < max(1e-9, (10 * _ROUNDING * np.sqrt(len(x)) / lengths).max() ** 2)
    return columns[(np.abs(vectors[:, small]) > 1e-9).any(axis=1)]


def _constant_in_span(equation: Equation, constant: np.ndarray) -> list[int]:
    """Columns that add up to a constant: a category's full set of indicators, or the intercept."""
    x = equation.x.numpy()
    for members in equation.terms.values():
        if len(members) > 1:
            first = equation.names.index(members[0])
            block = x[:, first : first + len(members)]
            if all(np.allclose(part.sum(axis=1), 1, rtol=0, atol=1e-12) for part in (block[:100], block)):
                return list(range(first, first + len(members)))
    return np.flatnonzero(constant)[:1].tolist()


class Tie(NamedTuple):
    """Two factors whose levels fall into blocks, where no row has its two levels in different blocks.

    One is nested in the other, or a control has a level of its own in both. Each further block costs one of the rank.

    Attributes:
        coarse, fine: Their names. `coarse` has no more levels than `fine`.
        coarse_blocks, fine_blocks: The block of each level.
    """

    coarse: str
    fine: str
    coarse_blocks: np.ndarray
    fine_blocks: np.ndarray

    @property
    def nested(self) -> bool:
        """Whether each level of `fine` belongs to one level of `coarse`."""
        return len(set(self.coarse_blocks)) == len(self.coarse_blocks)


def ties(codes: Mapping[str, np.ndarray]) -> Iterator[Tie]:
    """From each factor's level in each row, counted from 0 with none unused."""
    sizes = {name: int(column.max()) + 1 for name, column in codes.items()}
    for coarse, fine in combinations(sorted(codes, key=sizes.__getitem__), 2):
        first, second, count = codes[coarse], codes[fine], sizes[coarse]
        step = 1 + len(first) // _GLANCE
        if len(np.unique(first[::step][second[::step] == second[0]])) == count:
            continue
        links = sparse.coo_array(
            (np.ones(len(first)), (first, second.astype(np.int64) + count)), shape=(count + sizes[fine],) * 2
        )
        found, blocks = connected_components(links, directed=False)
        if found > 1:
            yield Tie(coarse, fine, blocks[:count], blocks[count:])

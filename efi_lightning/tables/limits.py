"""Sizes past which input is refused before anything large is allocated. docs/files.md and docs/data.md list them."""

MAX_FILE_BYTES = 4_000_000_000
MAX_CELLS = 200_000_000
MAX_COLUMNS = 2_000
MAX_LEVELS = 1_000
MAX_DEGREE = 100
MAX_TEXT = 50_000
MAX_DEPTH = 100

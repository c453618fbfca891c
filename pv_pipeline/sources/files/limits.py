"""Sizes far above real use, past which a source is refused before it can fill the memory."""

MAX_FILE_BYTES = 1_000_000_000
# A workbook is unpacked whole, into far more memory than it takes on disk.
MAX_WORKBOOK_BYTES = 500_000_000
MAX_SHEET_CELLS = 50_000_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 5_000
MAX_YEARS = 60
MAX_STEPS = 20_000_000
# The header and the first readings must lie within these.
HEAD_ROWS = 300
HEAD_BYTES = 2_000_000

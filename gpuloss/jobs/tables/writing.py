"""CSV output that is safe to open in a spreadsheet."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpuloss.files import write_atomically

# A spreadsheet set to semicolons or tabs starts a new cell after one, quoted or not.
_FORMULA_START = re.compile(r"""(^|[;\t\r\n])(?=[\s"]{0,64}[-=+@－＝＋＠]|[\s"]{65})""")
_SIGNED_NUMBER = re.compile(r"[-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?%?")


def write_csv(
    path: str | os.PathLike[str], columns: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write a CSV file, whole or not at all.

    Text that a spreadsheet would run as a formula gets an apostrophe in front. The file is UTF-8,
    with the byte-order mark that Excel needs if it is not plain ASCII.

    Parameters
    ----------
    path : str or path
    columns : sequence of str
        The header.
    rows : iterable of sequences
        Numbers keep all their digits; None and NaN are empty cells.
    """
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(map(_cell, columns))
    for row in rows:
        if len(row) != len(columns):
            raise ValueError(f"a row has {len(row)} cells for {len(columns)} columns")
        writer.writerow(map(_cell, row))
    text = buffer.getvalue()
    write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _cell(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.item()
    if value is None or value != value:
        return ""
    if isinstance(value, int | float):
        return value
    text = str(value)
    return text if _SIGNED_NUMBER.fullmatch(text) else _FORMULA_START.sub(r"\1'", text)

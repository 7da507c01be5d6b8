"""Tables written in every format."""

import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from gpuloss.jobs.tables import Source
from support.market import ROOT

SHARED_DATA = ROOT.parent / "shared" / "data"


def text_source(folder, text, encoding="utf-8", name="table.csv", **keywords):
    (folder / name).write_bytes(text.encode(encoding))
    return Source(folder / name, **keywords)


def workbook_source(folder, sheets, formats=None, **keywords):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
        for column, number_format in (formats or {}).items():
            for cell in page[column]:
                cell.number_format = number_format
    book.save(folder / "table.xlsx")
    return Source(folder / "table.xlsx", **keywords)


def parquet_source(folder, columns, **keywords):
    pq.write_table(pa.table(columns), folder / "table.parquet")
    return Source(folder / "table.parquet", **keywords)

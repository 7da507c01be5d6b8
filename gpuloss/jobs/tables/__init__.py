"""Tables in users' own files: CSV, TSV, xlsx and Parquet, through one reader.

A file becomes cells of text (`delimited`, `workbook`, `parquet`), its header is found and matched
to a `Layout` (`headers`), and a `Table` turns columns into values. Each kind of table is a layout
and a function. pyarrow and openpyxl are imported when the first table is opened.
"""

from gpuloss.jobs.tables.curves import read_curve
from gpuloss.jobs.tables.exposures import read_exposures
from gpuloss.jobs.tables.names import Names, read_names
from gpuloss.jobs.tables.quotes import read_quotes
from gpuloss.jobs.tables.samples import read_points, read_sample
from gpuloss.jobs.tables.source import Source
from gpuloss.jobs.tables.writing import write_csv

__all__ = [
    "Names",
    "Source",
    "read_curve",
    "read_exposures",
    "read_names",
    "read_points",
    "read_quotes",
    "read_sample",
    "write_csv",
]

"""The one reader for tables of sites and measurements, as people save them."""

from torchdisc.tables.formats.text import read_text
from torchdisc.tables.options import TableOptions
from torchdisc.tables.reader import Table, read_table

__all__ = ["Table", "TableOptions", "read_table", "read_text"]

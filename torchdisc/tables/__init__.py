"""The one reader for tables of sites and measurements, as people save them."""

from .options import TableOptions
from .reader import Table, read_table
from .text import read_text

__all__ = ["Table", "TableOptions", "read_table", "read_text"]

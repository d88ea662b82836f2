"""The table reader, under the name that programs import it by."""

from torchdisc.tables import Table, TableOptions, read_table, read_text

__all__ = ["Table", "TableOptions", "read_table", "read_text"]

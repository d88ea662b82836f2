"""The table reader, under the name that programs import it by."""

from torchdisc._pickling import publish
from torchdisc.tables import Table, TableOptions, read_table, read_text

__all__ = ["Table", "TableOptions", "read_table", "read_text"]

publish(__name__, [Table, TableOptions])

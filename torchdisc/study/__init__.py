"""Study files, tables in and out, work units, resuming and ranks."""

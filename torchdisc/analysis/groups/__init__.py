"""Weighing the same rivals on many groups of rows."""

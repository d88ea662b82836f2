"""Criteria for whole designs."""

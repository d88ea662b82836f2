"""Searching among a finite set of candidates."""

"""Flags, gap filling and the clock check."""

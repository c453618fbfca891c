"""Backups: a whole project as one zip, with a manifest of checksums."""

"""Models that others have trained on many series, and that need no training here."""

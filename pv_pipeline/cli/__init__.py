"""The pv-pipeline command."""

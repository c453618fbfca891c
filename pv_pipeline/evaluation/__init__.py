"""Metrics, statistical tests, blending and recalibration."""

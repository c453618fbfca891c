"""Forecasts of PV power, irradiance and load for isolated grids."""

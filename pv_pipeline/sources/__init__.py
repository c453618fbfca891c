"""PVGIS, Open-Meteo and users' files, turned into readings."""

"""The project folder: Parquet tables, models and DuckDB."""

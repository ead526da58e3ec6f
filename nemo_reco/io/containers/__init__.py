"""The kinds of file that formats are built on: HDF5, ROOT, Parquet, SQLite, JSON, CSV and text."""

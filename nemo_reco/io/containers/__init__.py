"""The kinds of file that formats are built on: HDF5, ROOT, Parquet, CSV and plain text."""

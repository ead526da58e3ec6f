"""Every number of a report, as rows of plain values. Nothing here draws."""

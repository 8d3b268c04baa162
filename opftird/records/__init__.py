"""The records: the ledger that holds them, their CSV files and averages, and their recovery."""

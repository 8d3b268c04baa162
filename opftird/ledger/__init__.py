"""The SQLite file that holds the truth about a site's records."""

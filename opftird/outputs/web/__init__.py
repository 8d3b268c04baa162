"""HTML and charts, for the page and the report."""

"""The status page and the report, on one set of charts."""

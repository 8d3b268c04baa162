"""The report of a period, for the review that TO-16 asks for."""

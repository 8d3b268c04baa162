"""From records and faults to alarm events."""

"""Quality assurance by EPA method TO-16.

`opftird qa` runs `regions` and the `*_procedures`, which take `scans` and return a `result`. The daemon runs `daily`,
which adds its checks of scans to the `record_checks`, and returns the rows of `control`.
"""

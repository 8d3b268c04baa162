"""A site's calibration: choosing its scans, building it in a child process and storing it; backgrounds."""

"""One site: its YAML file, its tree of settings, its calibration and its pipeline."""

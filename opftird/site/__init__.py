"""One site's settings: the YAML file, and the tree that it is loaded into."""

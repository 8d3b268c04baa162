"""The weather on the path, from a logger's table or a serial station."""

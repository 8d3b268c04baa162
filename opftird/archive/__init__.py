"""Every measurement as it arrived, by day, so that all can be computed again."""

"""A cache to watch: an origin, three publishers and their traffic. Private."""

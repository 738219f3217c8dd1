"""Client connections and worker processes. Private."""

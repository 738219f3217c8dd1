"""The life of a request, and the loop that runs the controller against the store. Private."""

"""The parts of the keeper, which runs the controller against the store. Private."""

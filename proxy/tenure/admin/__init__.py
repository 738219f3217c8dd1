"""The admin port. Private."""

"""The life of a request. It begins in `handler`, and `request.flow` has its states. Private."""

"""Edge Side Includes: a page is assembled from a shell and the fragments that its tags name."""

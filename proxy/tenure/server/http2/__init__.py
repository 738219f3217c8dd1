"""HTTP/2 for clients (RFC 9113)."""

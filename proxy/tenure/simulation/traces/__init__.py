"""Reads access logs and tables of requests, in the forms that people have them."""

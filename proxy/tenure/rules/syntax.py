"""The parts of HTTP's grammar that several parsers share."""

import re

TOKEN_CHARACTER = rb"[!#$%&'*+.^_`|~0-9A-Za-z-]"
TOKEN = TOKEN_CHARACTER + b"++"
"""The pattern of a method, or of the name of a field or a cookie (RFC 9110 section 5.6.2)."""

is_token = re.compile(TOKEN).fullmatch

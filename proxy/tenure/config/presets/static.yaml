# Files on a web server or in a bucket.
caching:
  # Without this, an old file would count as fresh for up to a day after it was replaced.
  default_freshness: 5m
  grace: 1m
  error_grace: 1d
  compress: true

  # The origin sees no cookies, so none can change what is stored.
  keep_cookies: []
  bypass_headers: [Authorization]
  # Other parameters stay in the key, because ?v=2 often stands for a new version of a file.
  ignore_query: [$tracking]

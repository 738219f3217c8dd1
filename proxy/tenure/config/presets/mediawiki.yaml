# MediaWiki. With $wgUseCdn it says which pages may be shared, and purges them when they change.
caching:
  # Pages have s-maxage and must-revalidate, which would rule out serving them in an outage.
  error_grace: 1h
  force_grace: true
  compress: true

  # The session's cookie can be renamed, and extensions add others. So the last entry makes every
  # cookie bypass the cache, except those that only scripts read.
  bypass_cookies: ["*_session", "*Token", UseCDNCache, "*"]
  drop_cookies: [$tracking, "*mwuser-sessionId", "*mwclientpreferences", "*hidetoc"]
  bypass_headers: [Authorization]

  # MediaWiki lets a page be cached only under the URL that it will purge.
  ignore_query: [$tracking]

  rules:
    # Scripts and styles are made without a session.
    - {path: "*/load.php", bypass_cookies: [], no_store_cookies: ["*"]}

purge:
  # "A*" and "purge/A" are valid titles.
  wildcards: false
  get_path: null

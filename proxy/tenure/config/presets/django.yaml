# Django, with or without Wagtail.
caching:
  # Most views state no freshness. Pages get a short one. JSON gets none, because an API may know
  # its caller by any field.
  default_freshness: 1m
  default_freshness_types: [text/html]
  error_grace: 1h
  compress: true

  # A project can rename these, and a view that reads request.COOKIES sends no Vary. So the last
  # entry makes every cookie bypass the cache, except those of analytics.
  bypass_cookies: [sessionid, csrftoken, messages, "*"]
  drop_cookies: [$tracking]
  bypass_headers:
    - Authorization
    - X-Api-Key
    - HX-Request  # Views often answer these three with a part of the page, and no Vary.
    - Turbo-Frame
    - X-Requested-With
  ignore_query: [$tracking]

  rules:
    # Everybody gets the stored scripts and styles.
    - {path: /static/, bypass_cookies: [], no_store_cookies: ["*"]}

# Symfony, with or without FOSHttpCache or API Platform. A response is private unless its
# controller makes it public.
caching:
  error_grace: 1h
  force_grace: true  # setSharedMaxAge() sends s-maxage.
  esi: true
  esi_marked_only: true
  compress: true

  # A signed-in visitor gets the stored page, with private fragments of their own. What is made
  # for a request with cookies is never stored, because a controller can read them and still
  # call its response public.
  no_store_cookies: ["*"]
  drop_cookies: [$tracking]
  bypass_headers: [Authorization]
  ignore_query: [$tracking]

  # The tags of FOSHttpCache and API Platform.
  remove_headers: [X-Cache-Tags, Cache-Tags, xkey, Surrogate-Key]

  rules:
    # A fragment's whole query is signed.
    - {path: "*/_fragment", ignore_query: [], sort_query: false}

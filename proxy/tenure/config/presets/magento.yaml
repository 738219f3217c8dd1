# Magento 2 and Adobe Commerce, with Varnish chosen as the caching application.
caching:
  grace: 5m
  error_grace: 1h
  force_grace: true  # Pages have s-maxage.
  esi: true
  compress: true

  # Magento takes the customer out of a public page, and scripts fetch the cart and the name. What
  # still differs, such as the group's prices and the currency, is summed up in this cookie.
  key_cookies: [X-Magento-Vary]
  # Public pages also set the session's cookie, which only the client that fetched them may get.
  set_cookie: strip-unless-key
  drop_cookies: [$tracking]
  bypass_headers: [Authorization]
  ignore_query: [$tracking]

  # The day of freshness is meant for a cache that hears of purges, and a browser does not.
  set_headers: {Cache-Control: "no-store, no-cache, must-revalidate, max-age=0"}
  remove_headers: [X-Magento-Tags, X-Magento-Debug, Expires, Pragma]

  rules:
    # Files are the same for everybody, browsers may keep them, and an upload must include nothing.
    - {path: /static/, esi: false, set_headers: {}, keep_cookies: [], key_cookies: []}
    - {path: /media/, esi: false, set_headers: {}, keep_cookies: [], key_cookies: []}
    - {path: /pub/static/, esi: false, set_headers: {}, keep_cookies: [], key_cookies: []}
    - {path: /pub/media/, esi: false, set_headers: {}, keep_cookies: [], key_cookies: []}
    - {path: "*/checkout/*", bypass: true}
    - {path: "*/customer/*", bypass: true}
    - {path: "*/rest/*", bypass: true}
    - {path: "*/health_check.php", bypass: true}
    # Only guests' queries are shared. X-Magento-Cache-Id is left out of the key, because a client
    # can send any value. For a guest it follows from these two fields.
    - {path: "*/graphql*", bypass_cookies: ["*"], key_headers: [Store, Content-Currency]}

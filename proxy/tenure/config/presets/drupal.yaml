# Drupal 8 and later. It says which pages may be shared, once a maximum age is set.
caching:
  error_grace: 1h
  surrogate_control: true
  compress: true

  # Modules add cookies of their own. So the last entry makes every cookie bypass the cache,
  # except those that only scripts read.
  bypass_cookies: [SESS*, SSESS*, "*"]
  drop_cookies: [$tracking, Drupal.visitor*, has_js]
  bypass_headers: [Authorization]
  ignore_query: [$tracking]

  # Tags can fill many kilobytes, and they name the site's content and configuration.
  remove_headers: [Cache-Tags, Purge-Cache-Tags, X-Cache-Tags, Surrogate-Key]

  rules:
    - {path: "*/update.php*", bypass: true}
    - {path: "*/core/*.php*", bypass: true}
    # Private files.
    - {path: "*/system/files/*", bypass: true}
    # Everybody gets the stored scripts, styles and public files.
    - {path: "*/core/*", bypass_cookies: [], no_store_cookies: ["*"]}
    - {path: "*/sites/*/files/*", bypass_cookies: [], no_store_cookies: ["*"]}

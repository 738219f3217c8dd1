# WordPress, with or without WooCommerce. Paths begin with * for sites in a subfolder.
caching:
  # WordPress states no freshness for public pages, and sends no-cache with the others.
  default_freshness: 5m
  grace: 1m
  error_grace: 1h
  accel_expires: true
  compress: true

  bypass_cookies:
    - wordpress_logged_in_*
    - wp-postpass_*     # A reader who has unlocked a protected post.
    - comment_author_*
    - wp_woocommerce_session_*
    - woocommerce_*
    - "*"               # Any plugin may add a cookie. Only those in drop_cookies do not count.
  drop_cookies:
    - $tracking
    - wordpress_test_cookie  # This and the next stay behind after signing out.
    - wp-settings-*
    - store_notice*          # Only WooCommerce's scripts read it.
  bypass_headers: [Authorization, X-WP-Nonce, Cart-Token]

  ignore_query: [$tracking]
  bypass_query:
    - preview
    - customize_changeset_uuid
    - moderation-hash  # A comment that only its author may see yet.
    - _wpnonce
    - rest_route
    - wc-ajax          # From here on, WooCommerce's actions, callbacks, orders and downloads.
    - wc-api
    - add-to-cart
    - key=wc_order_*
    - download_file

  rules:
    - {path: "*/wp-admin/*", bypass: true}
    # Signing in, cron and plugins' own scripts.
    - {path: "*/wp-*.php*", bypass: true}
    - {path: "*/xmlrpc.php*", bypass: true}
    # The REST API states no freshness for anonymous callers, even with their cart in the answer.
    - {path: "*/wp-json/*", bypass: true}
    - {path: "*/wc-api/*", bypass: true}
    # Everybody gets the stored scripts and styles.
    - {path: "*/wp-includes/*", bypass_cookies: [], no_store_cookies: ["*"]}
    - {path: "*/wp-content/themes/*", bypass_cookies: [], no_store_cookies: ["*"]}
    - {path: "*/wp-content/plugins/*", bypass_cookies: [], no_store_cookies: ["*"]}
    # Only media is assumed fresh, because a plugin may answer for a file with a sign-in page.
    - path: "*/wp-content/uploads/*"
      bypass_cookies: []
      no_store_cookies: ["*"]
      default_freshness_types: [image/*, video/*, audio/*, font/*, application/*, text/css]

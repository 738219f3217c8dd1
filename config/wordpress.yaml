# WordPress on the same machine, with a purge plug-in made for Varnish.

purge:
  allow: [127.0.0.1, "::1"]       # with another proxy on this machine, read docs/purging.md first

publishers:
  blog:
    hosts: [blog.example]
    origins: ["http://127.0.0.1:9000"]
    caching:
      default_freshness: 10m      # WordPress states none; the plug-in purges what changes
      grace: 1m
      bypass_cookies:             # these visitors see pages made for them
        - wordpress_logged_in_*
        - wp-postpass_*
        - comment_author_*
        - woocommerce_*
        - wp_woocommerce_session_*
      rules:
        - {path: /wp-admin/, bypass: true}
        - {path: /wp-login.php, bypass: true}
        - {path: /wp-cron.php, bypass: true}

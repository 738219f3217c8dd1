<?php
// No mail is sent, and no request but a purge.
add_filter('pre_wp_mail', '__return_true');
add_filter('pre_http_request', function ($answer, $request) {
    return $request['method'] === 'PURGE' ? $answer : new WP_Error('offline', 'Offline');
}, 10, 2);

// Like many plugins, this reads a cookie of its own and says nothing to caches.
add_shortcode('member', fn () => 'Member: ' . esc_html($_COOKIE['club_card'] ?? 'nobody'));

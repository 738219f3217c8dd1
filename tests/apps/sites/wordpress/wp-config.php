<?php
define('DB_HOST', 'localhost:' . getenv('DATABASE_SOCKET'));
define('DB_NAME', 'blog');
define('DB_USER', 'root');
define('DB_PASSWORD', '');
define('WP_DEFAULT_THEME', 'twentytwentyone');
define('DISABLE_WP_CRON', true);
$table_prefix = 'wp_';

require __DIR__ . '/site.php';
require_once ABSPATH . 'wp-settings.php';

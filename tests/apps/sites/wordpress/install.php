<?php
define('WP_INSTALLING', true);
$_SERVER['HTTP_HOST'] = 'localhost';
require __DIR__ . '/wp-load.php';
require ABSPATH . 'wp-admin/includes/upgrade.php';

wp_install('Blog', 'alice', 'alice@example.invalid', true, '', $argv[1]);
wp_create_user('bob', $argv[1], 'bob@example.invalid');
update_option('permalink_structure', '/%postname%/');
update_option('rewrite_rules', '');
update_option('default_pingback_flag', 0);

foreach ([
    ['post_title' => 'Locked', 'post_content' => 'Behind a password', 'post_password' => 'sesame'],
    ['post_title' => 'Members', 'post_content' => '[member]'],
    ['post_title' => 'Draft', 'post_content' => 'Not yet public', 'post_status' => 'draft', 'import_id' => 90],
] as $post) {
    wp_insert_post($post + ['post_status' => 'publish', 'post_author' => 1]);
}

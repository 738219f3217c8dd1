"""Added to the settings of the project that `wagtail start` makes."""

from blog.settings.base import *  # noqa: F403

SECRET_KEY = "only for this test"
ALLOWED_HOSTS = ["localhost"]
ROOT_URLCONF = "urls"
SESSION_COOKIE_NAME = "renamed"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
WAGTAIL_ENABLE_UPDATE_CHECK = False
WAGTAIL_GRAVATAR_PROVIDER_URL = None

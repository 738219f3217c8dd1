"""Makes the database, a user and two pages. Its arguments are the site's port and a password."""

import sys

import django
from django.apps import apps
from django.core.management import call_command

django.setup()
call_command("migrate", verbosity=0)
port, password = sys.argv[1:]
apps.get_model("auth.User").objects.create_superuser("alice", password=password)

site = apps.get_model("wagtailcore.Site").objects.get()
site.port = int(port)
site.save()

page = apps.get_model("home.HomePage")
site.root_page.add_child(instance=page(pk=90, title="First title", slug="news"))
locked = site.root_page.add_child(instance=page(pk=91, title="Behind a password", slug="locked"))
locked.view_restrictions.create(restriction_type="password", password="sesame")

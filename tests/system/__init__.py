"""A seeded test of real `tenure serve` processes and real Redis, from outside only.

plan      draws a setup, the site's resources and a list of events from the seed
pages     says what the origin serves, in which `codings`
history   keeps the edits, purges, deaths and disturbances
origin    serves the pages, over connections that may die
readers   draw `requests`, and send them through `client` or `http2_client`
editors   change pages, and purge them in the `dialects`
events    disturb the `nodes` and the `stores`, while those `visitors` go on
checker   judges each response against the pages and the history
run       puts these together

docs/internals/testing.md says how to add a feature.
"""

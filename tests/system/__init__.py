"""A seeded test of real `tenure serve` processes and real Redis, from outside only.

plan      draws a setup, the site's resources and a list of events from the seed
model     says what the origin serves, and keeps the history of purges and disturbances
origin    serves the model, over connections that may die
visitors  draw requests and purges, and send them through `client`
events    disturb the `nodes` and the `stores`, while the visitors go on
checker   judges one response against the model
run       puts these together

To add a feature, draw it in `plan`, turn it on in `nodes`, use it in `visitors` or `events`, and
tell `checker` what it may change. A seed fixes what is drawn, but not how processes interleave.
"""

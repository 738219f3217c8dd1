"""Finds the mistakes that show only when several keys are read together."""

from collections.abc import Iterable, Iterator
from itertools import product

from tenure.config.pattern_warnings import pattern_warnings
from tenure.config.problems import Problem, suggest
from tenure.config.publishers import DEFAULT
from tenure.config.schema import KeyPath
from tenure.config.settings import Settings


def in_sharing(settings: Settings, class_names: Iterable[str]) -> Iterator[Problem]:
    """Yield the problems that matter to `simulate` and `solve` as well as to `serve`."""
    yield from _unknown_classes(settings, [*dict.fromkeys([*class_names, DEFAULT])])
    yield from floors_above_capacity(settings)


def in_serving(settings: Settings) -> Iterator[Problem]:
    yield from _missing_origins(settings)
    yield from _contested_routes(settings)
    yield from _shared_ports(settings)
    yield from _confused_tokens(settings)
    if not settings.admin.listen.is_loopback and settings.admin.token is None:
        yield Problem(
            ("admin", "listen"),
            f"{settings.admin.listen} is not a loopback address, so the admin port needs a token",
            "Set admin.token or TENURE_ADMIN_TOKEN (openssl rand -hex 24), or listen on 127.0.0.1.",
            related=(("admin", "token"),),
        )


def warnings(settings: Settings) -> Iterator[str]:
    """Yield a warning for each setting that is allowed but is probably a mistake."""
    yield from pattern_warnings(settings)
    if any(publisher.budget for publisher in settings.publishers.values()):
        for name, publisher in settings.publishers.items():
            if not (publisher.budget or publisher.min_share or publisher.target_hit_ratio):
                yield (
                    f"Publisher {name!r} has no budget or min_share while others have budgets, "
                    "so it gets only the space that they leave unused."
                )
    caps = [publisher.max_share or 1.0 for publisher in settings.publishers.values()]
    if caps and sum(caps) < 1 - 1e-9:
        yield f"The caps add up to {sum(caps) * 100:g}%, so the rest of the cache is never used."


def _unknown_classes(settings: Settings, known: list[str]) -> Iterator[Problem]:
    for name, publisher in settings.publishers.items():
        uses: dict[KeyPath, str] = {("class",): publisher.class_name}
        for index, rule in enumerate(publisher.class_rules):
            uses["class_rules", index, "class"] = rule.class_name
        for path, class_name in uses.items():
            if class_name not in known:
                yield Problem(
                    ("publishers", name, *path),
                    f"there is no class {class_name[:64]!r} under `classes`",
                    suggest(class_name, known),
                )


def floors_above_capacity(settings: Settings) -> Iterator[Problem]:
    floors = {name: each.min_share for name, each in settings.publishers.items() if each.min_share}
    if (total := sum(floors.values())) > 1 + 1e-9:
        largest = sorted(floors, key=lambda name: -floors[name])[:10]
        listed = ", ".join(f"{name} {floors[name] * 100:g}%" for name in largest)
        yield Problem(
            ("publishers", list(floors)[-1], "min_share"),
            f"the floors add up to {total * 100:g}% of the capacity ({listed})",
            "Lower them to 100% or less in all.",
        )
    budgets = [name for name, each in settings.publishers.items() if each.budget]
    if budgets and sum(floors[name] for name in floors.keys() - budgets) > 1 - 1e-9:
        yield Problem(
            ("publishers", budgets[0], "budget"),
            "the floors of publishers without a budget leave no space for a budget to buy",
            "Lower them to less than 100% in all.",
        )


def _missing_origins(settings: Settings) -> Iterator[Problem]:
    if not settings.publishers:
        yield Problem(
            ("publishers",),
            "there is no origin to serve",
            "Pass --origin http://127.0.0.1:9000, or list `publishers` in a file for --config.",
        )
    for name, publisher in settings.publishers.items():
        if not publisher.origins:
            advice = 'Add one, as in origins: ["http://127.0.0.1:9000"].'
            yield Problem(("publishers", name, "origins"), "this publisher has no origin", advice)
        for key, values in (("hosts", publisher.hosts), ("paths", publisher.paths)):
            if not values:
                advice = "List at least one, or remove the key to match any."
                yield Problem(("publishers", name, key), "no request can match this", advice)


def _confused_tokens(settings: Settings) -> Iterator[Problem]:
    admin = settings.admin.token
    holders = {admin: "admin.token"}
    for name, publisher in settings.publishers.items():
        path, related = ("publishers", name, "token"), (("admin", "token"),)
        if publisher.token is None:
            continue
        if admin is None:
            text = "without admin.token the port is open to all, so this token limits nobody"
            yield Problem(path, text, "Set admin.token too.", related)
        elif (holder := holders.setdefault(publisher.token, f"{name}'s")) != f"{name}'s":
            yield Problem(path, f"this token is the same as {holder}", "Give each its own.")


def _contested_routes(settings: Settings) -> Iterator[Problem]:
    owners: dict[tuple[bytes, bytes], str] = {}
    for name, publisher in settings.publishers.items():
        for route in publisher.routes(name):
            owner = owners.setdefault((route.host, route.prefix), name)
            if owner != name:
                host = "every host" if route.host == b"*" else route.host.decode()
                path = route.prefix.decode(errors="replace")
                yield Problem(
                    ("publishers", name, "hosts"),
                    f"publisher {owner!r} already claims {host} at the path {path}",
                    "Give one of them other `hosts` or `paths`.",
                    related=tuple(product(["publishers"], (name, owner), ("hosts", "paths"))),
                )


def _shared_ports(settings: Settings) -> Iterator[Problem]:
    listeners = [(("admin", "listen"), settings.admin.listen), *settings.client_addresses]
    for index, (path, address) in enumerate(listeners):
        for other_path, other in listeners[:index]:
            if path != other_path and address.overlaps(other):
                place = "this socket" if address.is_unix else f"port {address.port}"
                problem = f"{place} is also that of {'.'.join(other_path)} ({other})"
                yield Problem(path, problem, "Give each its own.", related=(other_path,))

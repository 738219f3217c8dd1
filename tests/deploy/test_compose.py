import asyncio
import json
import math
import time

import aiohttp
import pytest

from tests.deploy.files import (
    DEPLOY,
    dashboard,
    dashboard_queries,
    dockerfile,
    documents,
    filled_in,
)
from tests.deploy.stack import Stack, compose_config
from tests.support.programs import free_port, require
from tests.support.waiting import eventually


@pytest.fixture(scope="module")
def services():
    return compose_config()["services"]


def test_ports_are_published_on_loopback_only(services):
    ports = [port for service in services.values() for port in service.get("ports", ())]
    # Version 1 of docker-compose prints text, and version 2 a mapping.
    hosts = {port["host_ip"] if isinstance(port, dict) else port.split(":")[0] for port in ports}
    assert hosts == {"127.0.0.1"}


def test_grafana_is_given_the_dashboard_and_the_prometheus(services):
    grafana = services["grafana"]
    mounted = dict(volume.split(":")[1::-1] for volume in grafana["volumes"])
    provisioning = DEPLOY / "grafana/provisioning"
    for kind in ("dashboards", "datasources"):
        assert mounted[f"/etc/grafana/provisioning/{kind}"] == str(provisioning / kind)

    (provider,) = documents(provisioning / "dashboards/tenure.yml")[0]["providers"]
    folder = provider["options"]["path"]
    assert mounted[folder] == str(DEPLOY / "grafana/dashboards")
    home = grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert home == f"{folder}/tenure.json"

    (source,) = documents(provisioning / "datasources/prometheus.yml")[0]["datasources"]
    (prometheus,) = documents(DEPLOY / "prometheus/prometheus.yml")
    assert source["url"] == "http://prometheus:9090"
    assert source["jsonData"]["timeInterval"] == prometheus["global"]["scrape_interval"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Every service but Grafana, and a second node on the same Redis."""
    for program in ("redis-server", "redis-cli", "prometheus"):
        require(program)
    with Stack(tmp_path_factory.mktemp("compose")) as stack:
        try:
            asyncio.run(bring_up(stack))
        except TimeoutError:
            pytest.fail(stack.logs())
        yield stack


async def bring_up(stack):
    assert stack.start("token").wait() == 0
    second_admin = f"127.0.0.1:{free_port()}"
    for name in ("tenure", "origin", "traffic", "prometheus"):
        stack.copy_mounted_files(name)
    config = stack.mounts("prometheus")["/etc/prometheus"] / "prometheus.yml"
    config.write_text(config.read_text().replace("targets: [", f'targets: ["{second_admin}", '))

    for name in ("prometheus", "redis", "origin"):
        stack.start(name)
    await eventually(lambda: stack.is_healthy("redis"))
    stack.start("tenure")
    second = {"TENURE_LISTEN": "127.0.0.1:0", "TENURE_ADMIN": second_admin, "TENURE_WORKERS": "1"}
    stack.start("tenure", label="second-node", **second)
    await eventually(lambda: passes_image_health_check(stack), timeout=40)
    stack.start("traffic")
    await eventually(lambda: is_full_on_both_nodes(stack), timeout=60)


async def passes_image_health_check(stack):
    await asyncio.sleep(0.2)
    command = json.loads(dockerfile()["HEALTHCHECK"].partition("CMD")[2])
    return stack.run("tenure", command).returncode == 0


async def is_full_on_both_nodes(stack):
    """Fix a moment whose scrapes are complete, since on a busy machine later ones may time out."""
    await asyncio.sleep(0.2)
    stack.moment = time.time() - 1
    priced = "count(tenure_alpha > 0 and count_over_time(tenure_alpha[1m]) > 2) == 2"
    try:
        return await ask(stack, f"{priced} and sum(tenure_store_up) == 3")
    except aiohttp.ClientError:
        return False


async def get(url, **options):
    async with aiohttp.request("GET", url, raise_for_status=True, **options) as response:
        return await response.json()


async def ask(stack, query):
    parameters = {"query": query, "time": f"{stack.moment:.3f}"}
    reply = await get(stack.url(9090) + "/api/v1/query", params=parameters)
    return [(row["metric"], float(row["value"][1])) for row in reply["data"]["result"]]


async def panel(stack, title, letter="A", **choices):
    return await ask(stack, filled_in(dashboard_queries()[title, letter], **choices))


@pytest.mark.parametrize("publisher", [".+", "(news|shop)"])
async def test_every_dashboard_query_returns_data(stack, publisher):
    async def has_data(query):
        rows = await ask(stack, filled_in(query, publisher=publisher))
        return any(math.isfinite(value) for _, value in rows)

    queries = dashboard_queries()
    assert [key for key, query in queries.items() if not await has_data(query)] == []


async def test_every_label_in_a_legend_is_in_its_series(stack):
    for each in dashboard()["panels"]:
        for target in each.get("targets", ()):
            rows = await ask(stack, filled_in(target["expr"]))
            names = [target["legendFormat"]] * len(rows)
            for index, (labels, _) in enumerate(rows):
                for label, value in labels.items():
                    names[index] = names[index].replace("{{" + label + "}}", value)
            assert "{{" not in "".join(names), each["title"]
            assert each["type"] == "table" or len(set(names)) == len(names), each["title"]


async def test_the_selectors_offer_the_cache_and_its_publishers(stack):
    offered = {}
    for variable in dashboard()["templating"]["list"][1:]:
        series, label = variable["query"].removeprefix("label_values(")[:-1].rsplit(", ", 1)
        offered[label] = {labels[label] for labels, _ in await ask(stack, filled_in(series))}
    assert offered == {"job": {"tenure"}, "publisher": {"news", "shop", "blog"}}
    shares = await panel(stack, "Shares", publisher="shop")
    assert [labels for labels, _ in shares] == [{"publisher": "shop"}]


async def test_three_workers_on_two_nodes_show_as_one_full_cache(stack):
    assert sorted(value for _, value in await ask(stack, "tenure_store_up")) == [1, 2]
    ((_, occupancy),) = await panel(stack, "Size against target")
    assert 0.5 < occupancy < 1.2
    assert await panel(stack, "Nodes in trouble") == [({}, 0)]
    assert await panel(stack, "Errors") == [({}, 0)]


async def test_prometheus_loads_the_rules(stack):
    groups = (await get(stack.url(9090) + "/api/v1/rules"))["data"]["groups"]
    written = documents(DEPLOY / "prometheus/alerts.yml")[0]["groups"]
    assert {group["name"] for group in groups} == {group["name"] for group in written}


async def test_the_token_is_needed_and_survives_a_restart(stack):
    file = stack.mounts("token")["/secrets"] / "admin-token"
    token = file.read_text()
    assert stack.start("token").wait() == 0
    assert file.read_text() == token
    assert len(token.strip()) == 48
    async with aiohttp.request("GET", stack.url(8081) + "/metrics") as response:
        assert response.status == 401
    assert token.strip() not in stack.logs()

import aiohttp
import kubernetes_validate
import pytest

from tenure.config.loading import load_settings
from tests.deploy.files import DEPLOY, documents, image_environment
from tests.support.programs import free_port
from tests.support.waiting import eventually

RESOURCES = {
    (resource["kind"], resource["metadata"]["name"]): resource
    for file in sorted((DEPLOY / "kubernetes").iterdir())
    for resource in documents(file)
}
POD = RESOURCES["Deployment", "tenure"]["spec"]["template"]["spec"]
(CONTAINER,) = POD["containers"]


@pytest.fixture
def settings(tmp_path):
    """What a pod would load."""
    variables = image_environment()
    variables |= {each["name"]: each.get("value", "a-secret") for each in CONTAINER["env"]}
    (mount,) = [each for each in CONTAINER["volumeMounts"] if each["name"] == "config"]
    name = variables.pop("TENURE_CONFIG").removeprefix(mount["mountPath"] + "/")
    (tmp_path / name).write_text(RESOURCES["ConfigMap", "tenure"]["data"][name])
    return load_settings(tmp_path / name, {}, variables=variables)


@pytest.mark.parametrize("version", ["1.27", "1.33"])
def test_manifests_match_the_strict_schemas(version):
    for resource in RESOURCES.values():
        assert kubernetes_validate.validate(resource, version, strict=True) == version


@pytest.mark.parametrize("name", [name for kind, name in RESOURCES if kind == "Service"])
def test_a_service_reaches_a_port_of_one_deployment(name):
    service = RESOURCES["Service", name]["spec"]
    pods = [each["spec"]["template"] for each in RESOURCES.values() if each["kind"] == "Deployment"]
    (pod,) = [pod for pod in pods if service["selector"] == pod["metadata"]["labels"]]
    ports = {port["name"] for each in pod["spec"]["containers"] for port in each["ports"]}
    assert {port["targetPort"] for port in service["ports"]} <= ports


def test_the_config_agrees_with_the_pod(settings):
    ports = {port["name"]: port["containerPort"] for port in CONTAINER["ports"]}
    assert ports == {"http": settings.listen[0].port, "admin": settings.admin.listen.port}
    assert settings.redis.password.get_secret_value() == "a-secret"
    (redis_port,) = RESOURCES["Service", "tenure-redis"]["spec"]["ports"]
    assert settings.redis.location == f"redis://tenure-redis:{redis_port['port']}/0"
    pause = int(CONTAINER["lifecycle"]["preStop"]["exec"]["command"][-1])
    assert POD["terminationGracePeriodSeconds"] > pause + settings.clients.drain_timeout + 10


async def test_probes_pass_without_the_token_and_without_redis(start_proxy, own_redis):
    site = {"origins": [f"http://127.0.0.1:{free_port()}"]}
    config = {"admin": {"token": "a-secret"}, "publishers": {"site": site}}
    proxy = await start_proxy(config, redis=own_redis)
    own_redis.stop()
    await eventually(lambda: not proxy.store.available)
    for kind in ("startupProbe", "readinessProbe", "livenessProbe"):
        probe = CONTAINER[kind]["httpGet"]
        assert probe["port"] == "admin"
        # The kubelet names the pod's address as the Host.
        url, headers = proxy.admin_url + probe["path"], {"Host": "pod.example:8081"}
        async with aiohttp.request("GET", url, headers=headers) as response:
            assert response.status == 200

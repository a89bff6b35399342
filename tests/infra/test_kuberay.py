import shlex
from functools import cache

import pytest
import yaml
from jsonschema import Draft7Validator, ValidationError

from tests.support.shared import ROOT, SHARED

FOLDER = ROOT / "infra" / "kuberay"
CRDS = SHARED / "reference" / "kuberay"
needs_crds = pytest.mark.skipif(not CRDS.is_dir(), reason=f"KubeRay's schemas are not in {CRDS}")
each_kind = pytest.mark.parametrize("kind", ["raycluster", "rayjob"])


def text_of(name):
    return (FOLDER / f"{name}.yaml").read_text()


def spec_of(kind):
    return yaml.safe_load(text_of(kind))["spec"]


def cluster_of(kind):
    spec = spec_of(kind)
    return spec.get("rayClusterSpec", spec)


def closed(schema):
    """A CRD's schema lets unknown fields pass; here a misspelt one must fail."""
    if "properties" in schema:
        schema.setdefault("additionalProperties", False)
    for child in (*schema.get("properties", {}).values(), schema.get("items"), schema.get("additionalProperties")):
        if isinstance(child, dict):
            closed(child)
    return schema


@cache
def validator(kind):
    crd = yaml.load((CRDS / f"ray.io_{kind}s.yaml").read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))["spec"]
    (schema,) = (version["schema"]["openAPIV3Schema"] for version in crd["versions"] if version["name"] == "v1")
    schema["properties"] |= {"apiVersion": {"const": "ray.io/v1"}, "kind": {"const": crd["names"]["kind"]}}
    return Draft7Validator(closed(schema))


@needs_crds
@each_kind
def test_manifests_fit_kuberays_schema(kind):
    validator(kind).validate(yaml.safe_load(text_of(kind)))


@needs_crds
@each_kind
@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("authOptions:", "authOption:"),
        ("runAsNonRoot:", "runAsNonroot:"),
        ("mode: token", "mode: password"),
        ("maxReplicas: 16", "maxReplicas: many"),
        ("memory: 16Gi", "memory: 16GB"),
    ],
)
def test_the_schema_refuses_a_broken_manifest(kind, right, wrong):
    with pytest.raises(ValidationError):
        validator(kind).validate(yaml.safe_load(text_of(kind).replace(right, wrong)))


def test_the_namespace_fits_kubernetes_schemas_and_a_broken_one_does_not():
    import kubernetes_validate
    from kubernetes_validate.utils import latest_version

    for resource in yaml.safe_load_all(text_of("namespace")):
        kubernetes_validate.validate(resource, latest_version(), strict=True)
    *_, policy = yaml.safe_load_all(text_of("namespace").replace("ports:", "port:"))
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(policy, latest_version(), strict=True)


@each_kind
def test_every_container_is_unprivileged(kind):
    spec = spec_of(kind)
    cluster = cluster_of(kind)
    templates = [group["template"] for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"])]
    pods = [template["spec"] for template in templates + ([spec["submitterPodTemplate"]] if kind == "rayjob" else [])]
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"]
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
        assert not pod.get("hostNetwork")
    containers = [container for pod in pods for container in pod["containers"]]
    for container in containers:
        assert {"name": "RAY_USAGE_STATS_ENABLED", "value": "0"} in container["env"]
    for container in (*containers, cluster["autoscalerOptions"]):
        assert container["securityContext"] == {"allowPrivilegeEscalation": False, "capabilities": {"drop": ["ALL"]}}


@each_kind
def test_the_dashboard_is_private_and_needs_the_token(kind):
    cluster = cluster_of(kind)
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert not {"enableIngress", "headService"} & set(cluster["headGroupSpec"])


@each_kind
def test_only_the_operator_gets_in_from_outside_the_namespace(kind):
    *_, policy = yaml.safe_load_all(text_of("namespace"))
    assert policy["metadata"]["namespace"] == yaml.safe_load(text_of(kind))["metadata"]["namespace"]
    assert policy["spec"]["podSelector"] == {}
    inside, operator = policy["spec"]["ingress"]
    assert inside == {"from": [{"podSelector": {}}]}
    assert all(peer["namespaceSelector"]["matchLabels"] for peer in operator["from"])
    assert [port["port"] for port in operator["ports"]] == [8265]


@each_kind
def test_gpus_scale_from_zero_and_the_head_takes_no_workers(kind, parse):
    cluster = cluster_of(kind)
    (group,) = cluster["workerGroupSpecs"]
    assert cluster["enableInTreeAutoscaling"]
    assert group["minReplicas"] == group["replicas"] == 0
    (container,) = group["template"]["spec"]["containers"]
    assert container["image"].endswith("-gpu")
    assert container["resources"]["limits"]["nvidia.com/gpu"] == int(group["rayStartParams"]["num-gpus"])
    settings = cluster["headGroupSpec"]["rayStartParams"]
    flags = [f"--{name}" if value == "true" else f"--{name}={value}" for name, value in settings.items()]
    head = parse(["ray", "start", *flags])
    assert head["num_cpus"] == head["num_gpus"] == 0


def test_the_job_asks_for_gpus_that_its_cluster_can_supply(parse):
    spec = spec_of("rayjob")
    run = parse(shlex.split(spec["entrypoint"]))
    assert (run["address"], run["device"]) == ("auto", "gpu")
    assert 0 < run["workers"] <= spec["rayClusterSpec"]["workerGroupSpecs"][0]["maxReplicas"]
    assert run["wait"] >= 600
    assert "://" in run["out"]  # a retry has new pods, and must find the run
    assert spec["backoffLimit"] > 0
    assert spec["shutdownAfterJobFinishes"]

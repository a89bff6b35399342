import json
import shlex
from importlib.resources import files

import jsonschema
import pytest
import yaml

from tests.support.shared import ROOT

TEXT = (ROOT / "infra" / "aws" / "cluster.yaml").read_text()
CONFIG = yaml.safe_load(TEXT)
NODES = CONFIG["available_node_types"]


def validate(text):
    jsonschema.validate(yaml.safe_load(text), json.loads((files("ray") / "autoscaler" / "ray-schema.json").read_text()))


def test_the_file_fits_rays_schema():
    validate(TEXT)


@pytest.mark.parametrize(
    ("right", "wrong"),
    [("auth_mode:", "auth_mod:"), ("min_workers: 0", "min_workers: none"), ("worker_image:", "workers_image:")],
)
def test_the_schema_refuses_a_broken_file(right, wrong):
    with pytest.raises(jsonschema.ValidationError):
        validate(TEXT.replace(right, wrong))


def test_machines_fit_ec2s_request_and_a_broken_one_does_not():
    """Ray's schema does not look inside node_config."""
    pytest.importorskip("botocore")
    from botocore.session import Session
    from botocore.validate import ParamValidator

    shape = Session().get_service_model("ec2").operation_model("RunInstances").input_shape

    def problems(machine):
        request = machine | {"MinCount": 1, "MaxCount": 1}
        request["SubnetId"] = request.pop("SubnetIds")[0]  # as Ray does
        return ParamValidator().validate(request, shape).generate_report()

    assert [problems(node["node_config"]) for node in NODES.values()] == ["", ""]
    assert "Market" in problems(NODES["gpu"]["node_config"] | {"InstanceMarketOptions": {"Market": "spot"}})


def test_workers_are_spot_gpus_from_zero_and_the_head_is_not():
    assert NODES["gpu"]["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert (NODES["gpu"]["min_workers"], NODES["gpu"]["resources"]["GPU"]) == (0, 1)
    head = NODES[CONFIG["head_node_type"]]
    assert "InstanceMarketOptions" not in head["node_config"]
    assert not any(head["resources"].values())


def test_the_cluster_is_private_and_needs_the_token(parse):
    head, worker = (parse(shlex.split(CONFIG[f"{role}_start_ray_commands"][-1])) for role in ("head", "worker"))
    assert CONFIG["auth_mode"] == "token"
    assert CONFIG["provider"]["use_internal_ips"]
    assert head["dashboard_host"] == "127.0.0.1"
    assert head["disable_usage_stats"] and worker["disable_usage_stats"]
    assert all(node["node_config"]["SecurityGroupIds"] for node in NODES.values())


def test_nodes_run_the_image_as_built():
    assert CONFIG["setup_commands"] == CONFIG["head_setup_commands"] == CONFIG["worker_setup_commands"] == []
    options = [option for key, each in CONFIG["docker"].items() if key.endswith("run_options") for option in each]
    assert "--cap-drop=ALL" in options
    assert not any(option.startswith(("--user", "-u", "--privileged")) for option in options)

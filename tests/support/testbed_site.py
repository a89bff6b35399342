"""The `sitecustomize` of every testbed process."""

import os
import sys
from importlib.machinery import PathFinder


def adapt(services):
    # Ray would find its address by a route to a public one.
    services.node_ip_address_from_perspective = lambda address=None: os.environ["TESTBED_ADDRESS"]
    utils = services.ray._private.utils
    utils.get_ray_client_dependency_error = lambda: ImportError("nothing uses Ray Client, whose port is fixed")
    if "TESTBED_DASHBOARD" not in os.environ:
        # Only the Jobs API needs Ray's API server and the full agent, which take seconds to start.
        services.start_api_server = lambda *args, **kwargs: (None, None)
        utils.get_dashboard_dependency_error = lambda: ImportError("no dashboard is wanted")


class RayAdapter:
    @staticmethod
    def find_spec(name, path, target=None):
        if name != "ray._private.services":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            adapt(module)

        spec.loader.exec_module = execute_and_patch
        return spec


sys.meta_path.insert(0, RayAdapter)

"""The `sitecustomize` of every testbed process. Ray finds its address by a route to a public one; this tells it."""

import os
import sys
from importlib.machinery import PathFinder


class KnownAddress:
    @staticmethod
    def find_spec(name, path, target=None):
        if name != "ray._private.services":
            return None
        spec = PathFinder.find_spec(name, path)
        execute = spec.loader.exec_module

        def execute_and_patch(module):
            execute(module)
            module.node_ip_address_from_perspective = lambda address=None: os.environ["TESTBED_ADDRESS"]

        spec.loader.exec_module = execute_and_patch
        return spec


sys.meta_path.insert(0, KnownAddress)

"""Makes up for what Wine lacks, in each Python that `./dev --windows` starts."""

import importlib.machinery
import sys


def mend_trio(module):
    """Wine lacks SIO_BSP_HANDLE_SELECT, which trio asks for as it starts."""
    real = module._get_underlying_socket
    module._get_underlying_socket = lambda sock, *, which=None: real(sock)


def mend_instance(module):
    """Wine lists no layers. The machine's own validation layer is beneath it."""
    module.has_validation_layer = lambda: True
    module.Instance.layers = property(lambda _: [], lambda *_: None)


MENDS = {"trio._core._io_windows": mend_trio, "reclaim.testing._instance": mend_instance}


class Mender:
    """Mends a module as it is imported, since some tests watch what is imported and when."""

    def find_spec(self, name, path, _target=None):
        spec = importlib.machinery.PathFinder.find_spec(name, path) if name in MENDS else None
        if spec is not None:
            run = spec.loader.exec_module
            spec.loader.exec_module = lambda module: (run(module), MENDS[name](module))
        return spec


sys.meta_path.insert(0, Mender())

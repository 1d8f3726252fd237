import os

import pytest
from hypothesis import settings

# Background builds would only compete with the tests; those of compiled kernels ask for them.
os.environ.setdefault("FLEXKIN_KERNELS", "interpreted")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("quick", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True, scope="session")
def private_kernel_cache(tmp_path_factory):
    os.environ.setdefault("FLEXKIN_CACHE", str(tmp_path_factory.mktemp("kernels")))


@pytest.fixture
def flexkin(capsys):
    """Runs the command line in this process; returns its status, stdout and stderr."""
    from flexkin_ros.cli.main import main

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return (status, *capsys.readouterr())

    return run


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """Under xdist, a file shares one worker, and so do all the files that start node processes."""
    if config.pluginmanager.hasplugin("xdist"):
        for item in items:
            name = item.path.stem
            live = name.startswith(("test_ros_", "test_viewer", "test_visualizer_node"))
            item.add_marker(pytest.mark.xdist_group("graphs" if live else name))

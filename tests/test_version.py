import importlib.metadata

import pytest

import wcache
from wcache.__main__ import main


def test_the_command_the_module_and_the_distribution_give_one_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out == f"wcache {wcache.__version__}\n"
    assert importlib.metadata.version("weighted-predictive-cache") == wcache.__version__

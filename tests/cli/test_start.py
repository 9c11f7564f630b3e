"""What happens before a command begins its work."""

import os
import signal
import subprocess
import sys

import pytest

import dswitch

INTERRUPTED_IMPORT = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
sys.addaudithook(lambda event, what: event == "import" and what[0] == "numpy" and signal.raise_signal(2))
from dswitch.cli import main
sys.exit(main())
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_during_the_imports():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_IMPORT, "solve", "swing"], capture_output=True)
    assert (done.returncode, done.stderr) == (128 + signal.SIGINT, b"")


def test_every_public_name_loads():
    assert all(getattr(dswitch, name) for name in dswitch.__all__)
    assert set(dswitch.__all__) <= set(dir(dswitch)) and not hasattr(dswitch, "solved")

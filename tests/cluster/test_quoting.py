import os
import subprocess

import pytest

from dswitch.cluster.backends import quoting


@pytest.mark.skipif(os.name != "posix", reason="needs a shell")
@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("/scratch/my jobs", "/scratch/my jobs"),
        ("$SPACE/a b/${SPACE}x", "/s p/a b//s px"),
        ("${UNSET:-/tmp}/a", "/tmp/a"),
        ("~/it's (new) & *;", "/home/me/it's (new) & *;"),
        ('`a` $(b) "c" \\ $', '`a` $(b) "c" \\ $'),
    ],
)
def test_a_folder_reaches_the_worker_as_one_word(written, meant):
    script = f"printf '[%s]' {quoting.folder_on_node(written)}"
    seen = subprocess.check_output(["/bin/sh", "-c", script], env={"SPACE": "/s p", "HOME": "/home/me"})
    assert seen.decode() == f"[{meant}]"

import os
import socket

import pytest
from deploy.support import have_ended, recipe, until

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError

ADDRESS = '# address = "https://gateway.example.org"'


def test_cluster_takes_its_options_and_is_stopped_after_an_error(gateway):
    file = recipe("gateway", ("# worker_memory = 4", "worker_threads = 2"))
    with pytest.raises(ZeroDivisionError), connect(cluster=file) as client:
        assert list(client.nthreads().values()) == [2, 2]
        assert all(address.startswith("tls://127.0.0.1:") for address in client.nthreads())
        pids = [*client.run(os.getpid).values(), client.run_on_scheduler(os.getpid)]
        client.submit(divmod, 1, 0).result()
    until(lambda: have_ended(pids), "the cluster to stop")


def test_options_are_checked_against_those_on_offer(gateway):
    for line, message in [
        ("worker_thread = 2", "Did you mean 'worker_threads'"),
        ("worker_threads = 3", "<= 2"),
    ]:
        file = recipe("gateway", ("# worker_memory = 4", line))
        with pytest.raises(InputError, match=message), connect(cluster=file):
            pass


def test_a_silent_gateway_is_given_up_on():
    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f'address = "http://127.0.0.1:{silent.getsockname()[1]}"'
        file = recipe("gateway", (ADDRESS, address), ("wait = 600", "wait = 2"))
        with pytest.raises(RunError, match="did not answer within 2 s"), connect(cluster=file):
            pass


def test_a_password_in_the_address_is_refused_and_not_shown():
    file = recipe("gateway", (ADDRESS, 'address = "http://me:opensesame@127.0.0.1:1"'))
    with pytest.raises(InputError, match="no password") as caught, connect(cluster=file):
        pass
    assert "opensesame" not in str(caught.value)

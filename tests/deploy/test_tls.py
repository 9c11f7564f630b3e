"""`--scheduler` with TLS. These tests are here because making keys needs an optional library."""

from pathlib import Path

import dask.config
import pytest
from distributed import LocalCluster, Security

from dswitch.cluster.launch import connect
from dswitch.errors import InputError, RunError


def files(security, name):
    certificate, key = Path(f"{name}.crt"), Path(f"{name}.key")
    certificate.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    return {"tls_ca": str(certificate), "tls_cert": str(certificate), "tls_key": str(key)}


@pytest.fixture
def running():
    security = Security.temporary()
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tls://",
        security=security,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        yield cluster.scheduler_address, files(security, "ours")


def test_keys_as_arguments(running):
    address, keys = running
    for scheduler in (address, address.removeprefix("tls://")):
        with connect(scheduler=scheduler, **keys) as client:
            assert client.submit(abs, -3).result() == 3


def test_keys_from_dasks_configuration(running):
    address, keys = running
    tls = {"ca-file": keys["tls_ca"], "client.cert": keys["tls_cert"], "client.key": keys["tls_key"]}
    with (
        dask.config.set({f"distributed.comm.tls.{key}": value for key, value in tls.items()}),
        connect(scheduler=address) as client,
    ):
        assert client.submit(abs, -3).result() == 3


def test_wrong_keys(running):
    address, ours = running
    theirs = files(Security.temporary(), "theirs")
    with dask.config.set({"distributed.comm.timeouts.connect": "2s"}):
        for keys in (theirs, theirs | {"tls_ca": ours["tls_ca"]}):
            with pytest.raises(RunError, match="signed your certificate"), connect(scheduler=address, **keys):
                pass
        with pytest.raises(RunError, match="needs tls://"), connect(scheduler=address.replace("tls", "tcp")):
            pass
    mismatched = ours | {"tls_key": theirs["tls_key"]}
    with pytest.raises(InputError, match="the certificate's own"), connect(scheduler=address, **mismatched):
        pass

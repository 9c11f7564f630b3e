"""Connecting to a scheduler that someone else started."""

import asyncio
import json
import ssl
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security
from distributed.comm import connect
from distributed.comm.addressing import get_address_host_port
from distributed.utils import silence_logging_cmgr

from dswitch.cluster.waiting import Deadline
from dswitch.errors import InputError, RunError


@contextmanager
def attach(scheduler: str, ca: str | None, cert: str | None, key: str | None) -> Iterator[Client]:
    """A client of the scheduler at an address, or in a scheduler file. Only the client is closed."""
    limit = parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    security = _security(ca, cert, key)
    address = _from_file(Path(scheduler), Deadline(limit)) if _names_file(scheduler) else scheduler
    address = _checked(address, security)
    with ExitStack() as cleanup:
        cleanup.enter_context(silence_logging_cmgr("critical"))
        try:
            asyncio.run(_shake_hands(address, security, limit))
            client = Client(address, security=security, timeout=limit)
        except OSError as error:
            advice = (
                "that it uses TLS, and that its authority signed your certificate"
                if address.startswith("tls://")
                else "and whether it needs tls://"
            )
            cause = error.__cause__ or error
            raise RunError(
                f"Could not connect to the scheduler at {address} within {limit:g} s "
                f"({str(cause) or 'no answer'}). Check that it is running, {advice}."
            ) from error
        yield cleanup.enter_context(client)


async def _shake_hands(address: str, security: Security, limit: float) -> None:
    """Dask's time limit leaves out the handshake, so a Client waits for ever on a port that is silent."""
    # The extra second lets Dask's own error, which names the cause, come first.
    async with asyncio.timeout(limit + 1):
        comm = await connect(address, timeout=limit, **security.get_connection_args("client"))
    await comm.close()


def _names_file(scheduler: str) -> bool:
    return "://" not in scheduler and (scheduler.endswith(".json") or Path(scheduler).is_file())


def _from_file(path: Path, deadline: Deadline) -> str:
    """A job script starts the scheduler and dswitch together, so the file may be late or half written."""
    for _ in deadline.polls():
        try:
            return str(json.loads(path.read_bytes())["address"])
        except (FileNotFoundError, ValueError):
            continue
        except (KeyError, TypeError):
            break
        except OSError as error:
            raise InputError(f"Cannot read the scheduler file {path}: {error.strerror}.") from error
    if path.exists():
        raise InputError(f"{path} is not a scheduler file. `dask scheduler --scheduler-file` writes one.")
    raise RunError(f"The scheduler file {path} did not appear within {deadline.seconds:g} s.")


def _security(ca: str | None, cert: str | None, key: str | None) -> Security:
    """Dask's configuration, overridden by whichever files are given."""
    given = {}
    for flag, field, name in (
        ("--tls-ca", "tls_ca_file", ca),
        ("--tls-cert", "tls_client_cert", cert),
        ("--tls-key", "tls_client_key", key),
    ):
        if name is None:
            continue
        if "-----BEGIN" in name:
            raise InputError(f"{flag} takes the name of a file, not its contents.")
        if not Path(name).is_file():
            raise InputError(f"{flag}: there is no file {name}.")
        given[field] = name
    return Security(require_encryption=True, **given) if given else Security()


def _checked(address: str, security: Security) -> str:
    """The address with its protocol, once it is known to agree with the TLS settings."""
    if "@" in address:
        raise InputError("--scheduler takes no user name or password. Use --tls-cert and --tls-key.")
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    try:
        valid = 0 < get_address_host_port(address, strict=True)[1] < 2**16
    except (ValueError, NotImplementedError):
        valid = False
    if not valid:
        raise InputError(
            f"--scheduler: {address} is neither an address, such as tls://host:8786, nor a scheduler file."
        )
    if address.startswith("tcp://") and security.require_encryption:
        raise InputError(f"TLS is asked for, but {address} is not encrypted. Use a tls:// address.")
    if address.startswith("tls://"):
        files = security.get_tls_config_for_role("client")
        if not (files["ca_file"] and files["cert"]):
            raise InputError(
                f"{address} needs --tls-ca, --tls-cert and --tls-key, "
                "or distributed.comm.tls in Dask's configuration."
            )
        try:
            security.get_connection_args("client")
        except (ssl.SSLError, OSError) as error:
            raise InputError(
                f"The TLS files cannot be used ({error}). "
                "They must be in PEM format, and the key must be the certificate's own."
            ) from error
    return address

"""A stand-in for the system's name service, which reads a file and asks no name server.

Run as a module, it is the `twinbook` command with that stand-in.
"""

import json
import os
import runpy
import socket
import sys
import time
from pathlib import Path

from twinbook.replication.transport.resolver import is_numeric

COMMAND = (sys.executable, "-m", "tests.name_service")
VARIABLE = "TEST_NAMES_FILE"
HANGS = "hangs"

_system_getaddrinfo = socket.getaddrinfo


def set_names(**names):
    """Give each NAME.test a list of addresses, or HANGS. Other names are unknown."""
    path = Path(os.environ[VARIABLE])
    path.with_suffix(".new").write_text(json.dumps({f"{name}.test": names[name] for name in names}))
    path.with_suffix(".new").replace(path)


def getaddrinfo(host, *arguments, **options):
    if is_numeric(host):
        return _system_getaddrinfo(host, *arguments, **options)
    host.encode("idna")  # as the real one does
    path = Path(os.environ[VARIABLE])
    while (addresses := json.loads(path.read_text()).get(host)) == HANGS:
        time.sleep(0.02)
    if not addresses:
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
    return [found for each in addresses for found in getaddrinfo(each, *arguments, **options)]


if __name__ == "__main__":
    socket.getaddrinfo = getaddrinfo
    runpy.run_module("twinbook", run_name="__main__")

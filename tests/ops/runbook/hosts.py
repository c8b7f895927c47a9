"""The runbook's hosts on one machine: a folder and a loopback address each, and a small systemd."""

import configparser
import os
import random
import re
import shlex
import signal
import socket
import subprocess
import sys

from tests.conftest import ROOT
from tests.etcd import QUOTA_BYTES, require_etcd
from tests.ops import faulty
from twinbook.ops.harness.scratch_venue import TIMEOUT_S, wait_for
from twinbook.ops.host import processes

NAMES = ("a", "b", "w", "c")
FOLDERS = ("etc/twinbook", "etc/etcd", "etc/default", "var/lib/twinbook", "var/backups/twinbook")
PATHS = re.compile(rf"(?<![\w:])/(?={'|'.join(FOLDERS)})")
# The hosts' folders are named by their addresses, so `user@host:/path` is `hosts/host/path`.
SCP = """#!/bin/bash
last=${{@: -1}}; last=${{last#*@}}
exec cp "${{@:1:$#-1}}" "{hosts}/${{last/:/}}"
"""


class Hosts:
    """The runbook's hosts on this machine, with stand-ins for systemd and `scp`."""

    def __init__(self, folder, cleanup):
        require_etcd()
        self.folder = folder
        self.network = f"127.{random.randrange(1, 255)}.{random.randrange(256)}."
        self.services = {}
        cleanup.callback(lambda: [processes.kill(each) for each in self.services.values()])
        for name in NAMES:
            for each in FOLDERS:
                (self.root(name) / each).mkdir(parents=True)
        (folder / "admin").mkdir()
        (programs := folder / "bin").mkdir()
        for name, script in {
            "twinbook": f'#!/bin/sh\nexec "{sys.executable}" -m twinbook "$@"\n',
            "scp": SCP.format(hosts=folder),
        }.items():
            (programs / name).write_text(script)
            (programs / name).chmod(0o755)
        direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        self._environment = direct | {"PATH": f"{programs}:{os.environ['PATH']}"}

    def address(self, host):
        return f"{self.network}{NAMES.index(host) + 1}"

    def root(self, host):
        return self.folder / ("admin" if host == "admin" else self.address(host))

    def append(self, host, path, text):
        with (self.root(host) / path.lstrip("/")).open("a") as file:
            file.write(self._localised(host, text))

    def run(self, host, command):
        """Return a command's output. It must succeed."""
        program, *arguments = command.split()
        if program == "systemctl":
            return self._systemctl(host, *arguments)
        if program == "journalctl":
            return self._log(arguments[arguments.index("-u") + 1]).read_text()
        result = subprocess.run(
            ["bash", "-eo", "pipefail", "-c", self._localised(host, command)],
            cwd=self.root(host) / ("" if host == "admin" else "etc/twinbook"),
            env=self._environment,
            capture_output=True,
            text=True,
            umask=0o022,
            timeout=2 * TIMEOUT_S,
        )
        assert result.returncode == 0, f"{command}{result.stdout}{result.stderr}"
        return result.stdout

    def _localised(self, host, text):
        text = text.replace("10.0.0.", self.network).replace("-l 1G", "-l 64M")
        if host == "admin":  # its venue.toml names a folder on each host
            return re.sub(
                r'(?<=data = ")/(?=var/lib/twinbook/(\w+))',
                lambda found: f"{self.root(found[1] if found[1] in NAMES else 'a')}/",
                text,
            )
        return PATHS.sub(f"{self.root(host)}/", text)

    def _systemctl(self, host, verb, *arguments):
        for unit in (each for each in arguments if each == "etcd" or "@" in each):
            if verb == "kill":  # and, as the unit asks, restart it
                processes.kill(self.services.pop(unit))
            elif verb in ("stop", "restart") and (service := self.services.pop(unit, None)):
                service.send_signal(signal.SIGTERM)
                assert service.wait(TIMEOUT_S) == 0
            if verb != "stop":
                self._start_etcd(host) if unit == "etcd" else self._start_unit(host, unit)
        return ""

    def _start_unit(self, host, unit):
        template, _, instance = unit.partition("@")
        file = configparser.RawConfigParser(strict=False)
        file.read(ROOT / f"ops/systemd/{template}@.service")
        line = self._localised(host, file["Service"]["ExecStart"].replace("%i", instance))
        command = [*faulty.COMMAND, *shlex.split(line.partition(" twinbook ")[2])]
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.bind(f"\0{self.network}{unit}")
            manager.settimeout(TIMEOUT_S)
            self._spawn(unit, command, NOTIFY_SOCKET=f"@{self.network}{unit}")
            if file["Service"]["Type"] == "notify":
                assert manager.recv(64) == b"READY=1"

    def _start_etcd(self, host):
        lines = (self.root(host) / "etc/default/etcd").read_text().splitlines()
        peer = f"http://{self.address(host)}:2380"
        self._log("etcd").unlink(missing_ok=True)
        self._spawn(
            "etcd",
            [
                "etcd",
                f"--data-dir={self.root(host) / 'etcd'}",
                f"--listen-peer-urls={peer}",
            ],
            ETCD_QUOTA_BACKEND_BYTES=str(QUOTA_BYTES),
            **dict(line.split("=") for line in lines),
        )
        wait_for(lambda: "serving client" in self._log("etcd").read_text(), "etcd")

    def _spawn(self, unit, command, **variables):
        with self._log(unit).open("ab") as log:
            environment = self._environment | variables
            self.services[unit] = processes.spawn(command, env=environment, stdout=log, stderr=log)

    def _log(self, unit):
        return self.folder / f"{unit}.log"

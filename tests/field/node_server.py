"""Starts and commands the node-opcua servers of server.js."""

import itertools
import json
import shutil
import socket
import subprocess
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
NAMESPACE = "urn:field:dcs"


def node(name):
    """The node id of a tag on a field server."""
    return f"nsu={NAMESPACE};s={name}"


def missing():
    """Why node-opcua cannot run here; empty if it can."""
    if shutil.which("node") is None:
        return "Node is not installed"
    if not (HERE / "node_modules" / "node-opcua").is_dir():
        return "node-opcua is not installed: run `npm install --no-package-lock` in tests/field"
    return ""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class NodeProcess:
    """One Node process, which can hold several servers."""

    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="sidecut-field-"))
        self.numbers = itertools.count()
        self._process = subprocess.Popen(
            [shutil.which("node"), str(HERE / "server.js")],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )

    def ask(self, command):
        self._process.stdin.write(json.dumps(command) + "\n")
        self._process.stdin.flush()
        chatter = []
        for line in self._process.stdout:
            if line.startswith("={"):
                answer = json.loads(line[1:])
                if "error" in answer:
                    raise RuntimeError(answer["error"])
                return answer["result"]
            chatter.append(line)
        raise RuntimeError("server.js ended:\n" + "".join(chatter[-40:]))

    def close(self):
        self._process.kill()
        self._process.communicate()
        shutil.rmtree(self.folder, ignore_errors=True)


class FieldServer:
    """A server on loopback. `namespaces` come before its own, and so move that one's index.

    A server with such namespaces also has the small buffers of a controller.
    """

    def __init__(self, process, namespaces=()):
        self._process, self._number = process, next(process.numbers)
        self.port = free_port()
        self.url = f"opc.tcp://127.0.0.1:{self.port}"
        self.start(namespaces)

    def ask(self, action, **arguments):
        return self._process.ask({"do": action, "server": self._number, **arguments})

    def start(self, namespaces=()):
        """Start empty, with the same port and certificate as before."""
        folder = str(self._process.folder / str(self._number))
        started = self.ask(
            "start",
            folder=folder,
            port=self.port,
            namespaces=list(namespaces),
            small=bool(namespaces),
        )
        self.certificate = bytes.fromhex(started["certificate"])

    def set(self, name, value=..., **traits):
        """Add or change a tag.

        type ("Float"), declared (its DataType, if another), status (a name or a number), age,
        noise, writable, refuse (the status for a write), answer (the status for a write that is
        carried out), clamp ([low, high]), revert. When adding: namespace, path (its folders),
        label (its browse name), unit, loop (it refers back to its folder).
        """
        self.set_many({name: traits if value is ... else {"value": value, **traits}})

    def set_many(self, tags):
        self.ask("set_tags", tags=tags)

    def value(self, name):
        return self.ask("value", name=name)

    def faults(self, **faults):
        """Change how the server behaves.

        stated_reads, stated_writes (its OperationLimits); hidden_reads, hidden_writes,
        hidden_browses (limits it does not state) and over_cap (a status, "close" or "ignore");
        page (references per answer); continuation_points; clock (seconds ahead); state;
        hold_writes; channel_lifetime (ms); ignore_renewal; users ({name: password});
        plain_password.
        """
        self.ask("set_faults", faults=faults)

    def seen(self, what):
        """reads (their sizes), writes, held, logins, renewals, continued or sessions."""
        return self.ask("report")[what]

"""Hosts on this machine, each a network and a mount namespace, joined only to each other.

Each has an empty disk of its own in place of the tests' folder.
"""

import os
import pickle
import subprocess
import sys
import traceback
from pathlib import Path

import cloudpickle

from tests.cluster.processes import ROOT, Processes, environment, run, wait_for


class Network(Processes):
    def __init__(self, folder, hidden):
        super().__init__(folder)
        self.hidden, self.hosts, self.settings = hidden, [], {}
        self.switch = Host(self, "switch")
        self.switch.shell("ip link add switch type bridge && ip link set switch up")

    def add_host(self, name):
        self.hosts.append(host := Host(self, name))
        host.ip = f"10.0.0.{len(self.hosts)}"
        self.switch.shell(
            f"ip link add name {name} up type veth peer name eth0 netns {host.holder.pid}"
        )
        host.shell(f"ip address add {host.ip}/24 dev eth0 && ip link set eth0 up")
        host.plug_in()
        return host


class Host:
    def __init__(self, network, name):
        self.network, self.name, self.disk, self.count = network, name, network.hidden, 0
        script = (
            f"mount -t tmpfs none {self.disk} && hostname {name} && ip link set lo up"
            " && echo ready && exec sleep infinity"
        )
        self.holder = network.start(
            name, "unshare", "--net", "--mount", "--uts", "sh", "-c", script
        )
        wait_for(lambda: self.holder.log.read_text(), "a host")
        assert self.holder.log.read_text() == "ready\n"

    def words(self, *command, **env):
        own = {"HOME": self.disk, "TMPDIR": self.disk, "PYTHONPATH": ROOT} | self.network.settings
        enter = "nsenter", "--target", self.holder.pid, "--net", "--mount", "--uts"
        settings = (f"{name}={value}" for name, value in (own | env).items())
        # A host knows of no cluster and no bucket but those that it is told of.
        unset = (f"--unset={name}" for name in os.environ if name.startswith(("KUBE", "AWS_")))
        return [*map(str, (*enter, "env", "--chdir", self.disk, *unset, *settings, *command))]

    def write(self, name, text):
        """Put a file on this host's disk, and return its path there."""
        path = Path(f"/proc/{self.holder.pid}/root{self.disk}/{name}")
        path.parent.mkdir(exist_ok=True)
        path.write_text(text)
        return self.disk / name

    def shell(self, line):
        done = run(*self.words("sh", "-c", line))
        assert done.returncode == 0, done.stderr
        return done.stdout

    def start(self, *command, **env):
        self.count += 1
        process = self.network.start(f"{self.name}-{self.count}", *self.words(*command, **env))
        # Its disk goes with it, so there is nothing to wait for.
        self.network.callback(lambda: process.poll() is None and process.kill())
        return process

    def cut_off(self):
        """Its packets vanish, and no one is told."""
        self.network.switch.shell(f"ip link set dev {self.name} nomaster")

    def plug_in(self):
        self.network.switch.shell(f"ip link set dev {self.name} master switch")

    def agent(self):
        """A function that calls another on this host. `on_pause` is called here at each `pause`."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        words = self.words(sys.executable, "-c", f"import {__name__} as hosts; hosts.serve()")
        process = self.network.enter_context(subprocess.Popen(words, env=environment(), **pipes))
        self.network.callback(process.kill)

        def call(function, *args, on_pause=None):
            _send(process.stdin, (function, args))
            while (answer := pickle.load(process.stdout))[0] == "pause":
                _send(process.stdin, on_pause(answer[1]))
            assert answer[0] == "result", answer[1]
            return answer[1]

        return call


def pause(news):
    """On a host: wait while the test acts on some news."""
    _send(sys.__stdout__.buffer, ("pause", news))
    return pickle.load(sys.stdin.buffer)


def serve():
    sys.stdout = sys.stderr
    while True:
        function, args = pickle.load(sys.stdin.buffer)
        try:
            answer = "result", function(*args)
        except Exception:
            answer = "failure", traceback.format_exc()
        _send(sys.__stdout__.buffer, answer)


def _send(pipe, message):
    pipe.write(cloudpickle.dumps(message))
    pipe.flush()

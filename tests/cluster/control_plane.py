"""Kubernetes and the dask operator, on a network that reaches nothing else.

All is real but the node. Its pods are processes, each on a host of its own, and a line of
/etc/hosts stands in for a service's address.
"""

import base64
import json
import re
import secrets
import time
from importlib.resources import files

from tests.cluster.processes import PATIENCE, run, wait_for

PROGRAMS = ("etcd", "kube-apiserver", "kube-controller-manager", "kube-scheduler", "kubectl")
CONTROLLERS = "deployment,replicaset,garbagecollector,serviceaccount,endpointslice"
CRDS = "operator/deployment/helm/dask-kubernetes-operator/crds"


class ControlPlane:
    def __init__(self, network, cores):
        self.network, self.host = network, network.add_host("control")
        host, disk, token = self.host, self.host.disk, secrets.token_hex()
        # If the tests themselves run in a pod, its account's token is hidden from these programs.
        host.shell("mount -t tmpfs none /run && openssl genrsa -out signing.key")
        server = {"server": "https://127.0.0.1:6443", "insecure-skip-tls-verify": True}
        config = {"apiVersion": "v1", "kind": "Config", "current-context": "own"} | {
            "clusters": [{"name": "own", "cluster": server}],
            "users": [{"name": "own", "user": {"token": token}}],
            "contexts": [{"name": "own", "context": {"cluster": "own", "user": "own"}}],
        }
        self.env = {"KUBECONFIG": host.write("kubeconfig", json.dumps(config))}
        tokens = host.write("tokens.csv", f"{token},admin,admin,system:masters")
        host.start("etcd", "--unsafe-no-fsync")
        host.start(
            "kube-apiserver",
            *("--etcd-servers=http://127.0.0.1:2379", "--bind-address=127.0.0.1"),
            *(f"--advertise-address={host.ip}", "--service-cluster-ip-range=10.96.0.0/24"),
            *(f"--cert-dir={disk}/certs", f"--token-auth-file={tokens}"),
            "--service-account-issuer=https://127.0.0.1",
            *(f"--service-account-{n}-file=signing.key" for n in ("key", "signing-key")),
            "--disable-admission-plugins=TaintNodesByCondition",
        )
        wait_for(
            lambda: time.sleep(1) or not self.ask("get", "--raw=/readyz").returncode, "the API"
        )
        alone = f"--kubeconfig={self.env['KUBECONFIG']}", "--leader-elect=false", "--secure-port=0"
        self.kubectl("create", "-f", files("dask_kubernetes") / CRDS)
        self.kubectl("wait", "crd", "--all", "--for=condition=Established")
        host.start("kube-controller-manager", *alone, f"--controllers={CONTROLLERS}")
        host.start("kube-scheduler", *alone)
        operator = "-m", "dask_kubernetes.operator.controller", "--all-namespaces"
        host.start("kopf", "run", *operator, **self.env)
        node = {"apiVersion": "v1", "kind": "Node", "metadata": {"name": "node"}}
        node["status"] = {"capacity": {"cpu": cores, "memory": f"{4 * cores}Gi", "pods": 110}}
        self.kubectl("create", "-f", host.write("node.json", json.dumps(node)))
        self.pods, self.started = {}, []

    def ask(self, *words):
        return run(*self.host.words("kubectl", *words, **self.env))

    def kubectl(self, *words):
        done = self.ask(*words)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def get(self, *words):
        found = json.loads(self.kubectl("get", *words, "-o", "json"))
        return found.get("items", found)

    def run_node(self, until, may_start=lambda pod: True):
        """Do a kubelet's work, until a condition holds."""
        deadline = time.monotonic() + 2 * PATIENCE
        while not (found := until()):
            assert time.monotonic() < deadline, self.kubectl("get", "daskjobs,pods,events")
            for pod in self.get("pods", "--field-selector=spec.nodeName=node"):
                if "deletionTimestamp" in pod["metadata"]:
                    self._remove(pod)
                elif pod["metadata"]["uid"] in self.pods:
                    self._report(pod)
                elif may_start(pod):
                    self._start(pod)
            self._name_services()
            time.sleep(1)
        return found

    def _secret(self, name):
        return {
            k: base64.b64decode(v).decode() for k, v in self.get("secret", name)["data"].items()
        }

    def _start(self, pod):
        (container,), host = (
            pod["spec"]["containers"],
            self.network.add_host(f"p{len(self.started)}"),
        )
        host.shell(f"mount --bind {host.write('hosts', '127.0.0.1 localhost')} /etc/hosts")
        volumes, mounts = {volume["name"]: volume for volume in pod["spec"]["volumes"]}, ()
        for mount in container["volumeMounts"]:
            if secret := volumes[mount["name"]].get("secret"):
                mounts += (mount["mountPath"],)
                for name, text in self._secret(secret["secretName"]).items():
                    host.write(f"{mount['mountPath'][1:]}/{name}", text)
        env = {}
        for source in container.get("envFrom", ()):
            env |= self._secret(source["secretRef"]["name"])
        for entry in container["env"]:
            value = entry.get("value")
            value = value or {"status.podIP": host.ip}[entry["valueFrom"]["fieldRef"]["fieldPath"]]
            env[entry["name"]] = f"{host.disk}{value}" if value.startswith(mounts) else value
        words = (re.sub(r"\$\((\w+)\)", lambda m: env[m[1]], word) for word in container["args"])
        process = host.start(*words, **env)
        process.host, process.role, process.start = host, container["name"], time.monotonic()
        self.pods[pod["metadata"]["uid"]] = process
        self.started.append(process)

    def _report(self, pod):
        process, (container,) = self.pods[pod["metadata"]["uid"]], pod["spec"]["containers"]
        is_ready, phase = process.poll() is None, "Running"
        # A container that ends is otherwise restarted, and its pod still counts as running.
        if not is_ready and pod["spec"]["restartPolicy"] == "Never":
            phase = "Failed" if process.returncode else "Succeeded"
        if is_ready and (probe := container.get("readinessProbe")):
            ports = {port["name"]: port["containerPort"] for port in container["ports"]}
            is_ready = f"{process.host.ip}:{ports[probe['tcpSocket']['port']]}" in (
                process.host.shell("ss -ltn")
            )
        status = {"phase": phase, "podIP": process.host.ip, "podIPs": [{"ip": process.host.ip}]}
        status["conditions"] = [{"type": "Ready", "status": str(is_ready)}]
        if status != getattr(process, "reported", None):
            patch, process.reported = json.dumps({"status": status}), status
            self.ask("patch", "pod", pod["metadata"]["name"], "--subresource=status", "-p", patch)

    def _remove(self, pod):
        if (process := self.pods.pop(pod["metadata"]["uid"], None)) and process.poll() is None:
            process.terminate()
        self.ask("delete", "pod", pod["metadata"]["name"], "--force", "--wait=false")

    def _name_services(self):
        """A service's name leads to the pod that Kubernetes has found ready for it."""
        lines = [
            f"{endpoint['addresses'][0]} {part['metadata']['labels']['kubernetes.io/service-name']}"
            for part in self.get("endpointslices")
            for endpoint in part["endpoints"] or ()
            if endpoint["conditions"]["ready"]
        ]
        for process in self.pods.values():
            process.host.write("hosts", "\n".join(["127.0.0.1 localhost", *lines, ""]))

"""A real etcd and kube-apiserver on loopback. A Node is only an object here, and nothing runs the pods."""

import contextlib
import copy
import json
import secrets
import subprocess

import urllib3
import yaml
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import free_port, program, wait_for

PODS = "namespaces/jobs/pods"
LEASES = "/apis/coordination.k8s.io/v1/namespaces/kube-system/leases"
ADMISSION = "admissionregistration.k8s.io/v1"


class ControlPlane:
    def __init__(self, folder):
        self.folder = folder
        self.token = secrets.token_hex()
        self.url = f"https://127.0.0.1:{free_port()}"
        self.authority = folder / "certs/apiserver.crt"
        self._http = urllib3.PoolManager(ca_certs=self.authority, retries=False, timeout=60, maxsize=4)
        self._applied = []

    @contextlib.contextmanager
    def running(self):
        (self.folder / "tokens").write_text(f"{self.token},admin,admin,system:masters\n")
        form = serialization.Encoding.PEM, serialization.PrivateFormat.TraditionalOpenSSL
        key = ec.generate_private_key(ec.SECP256R1()).private_bytes(*form, serialization.NoEncryption())
        (self.folder / "accounts.key").write_bytes(key)
        etcd, peer = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
        store = f"--data-dir=etcd --unsafe-no-fsync --listen-peer-urls={peer}"
        store += f" --listen-client-urls={etcd} --advertise-client-urls={etcd}"
        # The two admission plug-ins wait for controllers that do not run here.
        server = f"""--etcd-servers={etcd} --cert-dir=certs --secure-port={self.url.rpartition(":")[2]}
            --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --endpoint-reconciler-type=none
            --service-cluster-ip-range=10.96.0.0/24 --token-auth-file=tokens --authorization-mode=RBAC
            --service-account-issuer=test --service-account-key-file=accounts.key
            --service-account-signing-key-file=accounts.key
            --disable-admission-plugins=ServiceAccount,TaintNodesByCondition"""
        with self._process("etcd", store), self._process("kube-apiserver", server) as process:
            wait_for(lambda: self._is_ready(process), 300, "kube-apiserver")
            self.call("POST", "namespaces", {"metadata": {"name": "jobs"}})
            yield self

    def scheduling(self):
        (self.folder / "scheduler.conf").write_text(self.kubeconfig())
        return self._process(
            "kube-scheduler", "--kubeconfig=scheduler.conf --leader-elect=false --secure-port=0"
        )

    @contextlib.contextmanager
    def _process(self, name, flags):
        words = [program(name), *flags.split()]
        with (self.folder / f"{name}.log").open("w") as log:
            process = subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log)
        try:
            yield process
        finally:
            process.kill()
            process.wait()

    def _is_ready(self, process):
        assert process.poll() is None, (self.folder / "kube-apiserver.log").read_text()[-2000:]
        with contextlib.suppress(urllib3.exceptions.HTTPError, OSError):
            return self.request("GET", "/readyz").status == 200

    def kubeconfig(self, user=None):
        cluster = {"server": self.url, "certificate-authority": str(self.authority)}
        return json.dumps(
            {
                "current-context": "test",
                "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}],
                "clusters": [{"name": "test", "cluster": cluster}],
                "users": [{"name": "test", "user": {"token": self.token} if user is None else user}],
            }
        )

    def account(self, name):
        """A kubeconfig for a service account."""
        made = self.call("POST", f"namespaces/kube-system/serviceaccounts/{name}/token", {"spec": {}})
        return self.kubeconfig({"token": made["status"]["token"]})

    def request(self, method, path, body=None):
        kind = "application/merge-patch+json" if method == "PATCH" else "application/json"
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": kind}
        url = self.url + (path if path.startswith("/") else f"/api/v1/{path}")
        return self._http.request(method, url, body=body and json.dumps(body), headers=headers)

    def call(self, method, path, body=None):
        answer = self.request(method, path, body)
        assert answer.status < 300, answer.data
        return answer.json()

    def apply(self, manifests):
        """Creates objects until the next `clear`. A field that the server does not know is an error."""
        for item in yaml.safe_load_all(manifests) if isinstance(manifests, str) else manifests:
            version, metadata = item["apiVersion"], item["metadata"]
            path = "/api/v1" if version == "v1" else f"/apis/{version}"
            path += f"/namespaces/{metadata['namespace']}" if "namespace" in metadata else ""
            path += (
                "/" + item["kind"].lower().replace("policy", "policie").replace("policieb", "policyb") + "s"
            )
            self.call("POST", f"{path}?fieldValidation=Strict", item)
            self._applied.append(f"{path}/{metadata['name']}")

    def refuse_changes_to(self, *names):
        rule = {"apiGroups": [""], "apiVersions": ["v1"], "operations": ["UPDATE"], "resources": ["nodes"]}
        checks = [{"expression": f"!(object.metadata.name in {list(names)})", "reason": "Forbidden"}]
        policy = {"matchConstraints": {"resourceRules": [rule]}, "validations": checks}
        binding = {"policyName": "hands-off", "validationActions": ["Deny"]}
        self.apply(
            {
                "apiVersion": ADMISSION,
                "kind": f"ValidatingAdmission{kind}",
                "metadata": {"name": "hands-off"},
                "spec": spec,
            }
            for kind, spec in (("Policy", policy), ("PolicyBinding", binding))
        )
        wait_for(lambda: self.request("PATCH", f"nodes/{names[0]}", {"spec": {}}).status == 403)

    def add(self, *items):
        """Takes what `objects` builds."""
        for item in copy.deepcopy(items):
            if item["kind"] == "Node":
                self.call("POST", "nodes", item)
                continue
            for owner in item["metadata"].get("ownerReferences", ()):
                owner |= {"apiVersion": "apps/v1", "name": "owner", "uid": "1"}
            for container in item["spec"]["containers"]:
                container["image"] = "job"
            self.call("POST", PODS, item)

    def nodes(self):
        return {item["metadata"]["name"]: item for item in self.call("GET", "nodes")["items"]}

    def taints(self):
        return {
            name: item["spec"]["taints"] for name, item in self.nodes().items() if "taints" in item["spec"]
        }

    def leases(self):
        listed = self.call("GET", f"{LEASES}?labelSelector=!apiserver.kubernetes.io/identity")["items"]
        return {item["metadata"]["name"]: item["spec"] for item in listed}

    def delete_pods(self):
        self.call("DELETE", f"{PODS}?gracePeriodSeconds=0")  # or a bound pod would be Terminating for ever

    def clear(self):
        self.delete_pods()
        for path in ("nodes", *(f"{LEASES}/{name}" for name in self.leases()), *self._applied):
            self.request("DELETE", path)
        self._applied.clear()

"""The OpenFlow channel under TLS, with certificates at both ends."""

import subprocess

from tests.live.harness import MBIT, wait_for_rates, wait_until

NETWORK = """
links: [{between: [s1, s2], capacity: 20M}]
hosts: {h1: s1, h2: s2}
classes: [{name: capped, match: {src: h1}, max: 8M}]
"""


def certify(folder, name, authority=None):
    """A key and a certificate. Without an authority it is its own."""
    key, certificate = folder / f"{name}.key", folder / f"{name}.pem"
    command = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", f"/CN={name}"]
    command += ["-CAkey", authority[0], "-CA", authority[1]] if authority else []
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    return str(key), str(certificate)


def test_only_switches_with_a_certificate_from_the_authority_get_in(lab, tmp_path):
    authority = certify(tmp_path, "authority")
    key, certificate = certify(tmp_path, "controller", authority)
    flags = ["--tls-key", key, "--tls-cert", certificate, "--tls-ca", authority[1]]
    net = lab(NETWORK, arguments=flags, ready=False)

    def connect_as(identity):
        net.run(["ovs-vsctl", "set-ssl", *identity, authority[1]])
        for switch in ("s1", "s2"):
            net.run(["ovs-vsctl", "del-controller", switch])
            net.run(["ovs-vsctl", "set-controller", switch, "ssl:127.0.0.1:6653"])

    wait_until(lambda: "TLS with 127.0.0.1 failed" in net.controller.log())
    connect_as(certify(tmp_path, "stranger"))
    wait_until(lambda: "CERTIFICATE_VERIFY_FAILED" in net.controller.log())
    assert net.get("status")["switches"] == 0

    connect_as(certify(tmp_path, "switch", authority))
    net.wait_ready()
    wait_for_rates({net.tcp("h1", "h2", congestion="bbr"): 8 * MBIT}, window=2, within=5)

"""Certificates as `man mosquitto-tls` makes them."""

import socket
import ssl
import threading

import pytest
from rig.broker import Broker
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import CELLBRIDGE, run, wait_for


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    (folder / "ca_false").write_text("basicConstraints=CA:FALSE\n")
    (folder / "named").write_text("subjectAltName=IP:127.0.0.1\n")

    def openssl(command):
        run("env", "-C", folder, "openssl", *command.split()).check_returncode()

    def issue(name, signer, common_name="127.0.0.1"):
        openssl(
            f"req -new -nodes -newkey rsa:2048 -keyout {name}.key -out {name}.csr -subj /CN={common_name}"
        )
        openssl(f"x509 -req -in {name}.csr -out {name}.pem -days 2 {signer}")

    for name in ("ca", "self-signed", "impostor"):
        openssl(f"req -x509 -nodes -newkey rsa:2048 -keyout {name}.key -out {name}.pem -subj /CN={name}")
    by_ca = "-CA ca.pem -CAkey ca.key -CAcreateserial"
    issue("self-signed-v1", "-signkey self-signed-v1.key")
    issue("v1", by_ca)
    issue("unnamed", f"{by_ca} -extfile ca_false")
    issue("named", f"{by_ca} -extfile named")
    issue("client-v1", by_ca, "client")
    openssl("pkey -in client-v1.key -aes256 -passout pass:secret -out locked.key")
    return folder


def serve(workshop, keys, name, *more):
    lines = [f"cafile {keys}/ca.pem", f"certfile {keys}/{name}.pem", f"keyfile {keys}/{name}.key", *more]
    return Broker(workshop, "\n".join([*lines, "allow_anonymous true"]))


def start(workshop, tls_port, **keys):
    pack = port(workshop.simulate("tower"), battery("pack", "tower", poll_interval="200ms"))
    settings = {key: str(value) for key, value in keys.items()}
    return Gateway(workshop, mqtt(f"mqtts://127.0.0.1:{tls_port}", **settings), pack)


def await_error(gateway, *words):
    def has_words():
        return all(word in gateway.api("gateway")["mqtt"].get("error", "") for word in words)

    wait_for(f"{words} in the API", has_words)
    assert gateway.metric("cellbridge_mqtt_connects_total") == 0


def test_a_version_1_client_certificate_works(workshop, keys):
    assert "Version: 1" in run("openssl", "x509", "-text", "-in", keys / "client-v1.pem").stdout
    broker = serve(workshop, keys, "named", "require_certificate true")
    identity = {"cert_file": keys / "client-v1.pem", "key_file": keys / "client-v1.key"}
    start(workshop, broker.guarded_port, ca_file=keys / "ca.pem", **identity)
    assert broker.watch().await_object("pack/state")


@pytest.mark.parametrize("name", ["self-signed", "self-signed-v1", "v1", "unnamed"])
def test_the_brokers_very_certificate_is_trusted(workshop, keys, name):
    broker = serve(workshop, keys, name)
    start(workshop, broker.guarded_port, ca_file=keys / f"{name}.pem")
    assert broker.watch().await_object("pack/state")


@pytest.mark.parametrize(
    ("name", "trusted", "cause"),
    [
        ("impostor", "self-signed", "self-signed"),
        ("v1", "ca", "version 1"),
        ("unnamed", "ca", "no subjectAltName"),
    ],
)
def test_what_stays_refused_gets_its_cause_and_the_way_out(workshop, keys, name, trusted, cause):
    broker = serve(workshop, keys, name)
    await_error(start(workshop, broker.guarded_port, ca_file=keys / f"{trusted}.pem"), cause, "mqtt.ca_file")


@pytest.mark.parametrize(("key", "cause"), [("named", "does not go with"), ("locked", "has a passphrase")])
def test_an_unusable_key_is_named_by_check(workshop, keys, key, cause):
    files = {"ca_file": "ca.pem", "cert_file": "client-v1.pem", "key_file": f"{key}.key"}
    config = keys / "site.toml"
    tables = mqtt("mqtts://127.0.0.1", **files) + port("line", battery("pack", "tower"))
    config.write_text(f"gateway.name = 'site'\n{tables}")
    result = run(CELLBRIDGE, "check", "--config", config)
    assert result.returncode == 2 and cause in result.stderr


def handshakes(workshop, context, forge=lambda flight: flight):
    """A TLS server's port, and the ALPN name of each handshake that it completes."""
    listener, completed = workshop.enter_context(socket.create_server(("127.0.0.1", 0))), []

    def serve_one():
        client, _ = listener.accept()
        incoming, outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        tls = context.wrap_bio(incoming, outgoing, server_side=True)
        with client:
            while data := client.recv(65536):
                incoming.write(data)
                try:
                    tls.do_handshake()
                except ssl.SSLWantReadError:
                    client.sendall(forge(outgoing.read()))
                    continue
                except ssl.SSLError:
                    return
                completed.append(tls.selected_alpn_protocol())
                return

    threading.Thread(target=serve_one, daemon=True).start()
    return listener.getsockname()[1], completed


def tls_1_2(keys, name):
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    context.load_cert_chain(keys / f"{name}.pem", keys / f"{name}.key")
    context.set_alpn_protocols(["x-amzn-mqtt-ca"])
    return context


def test_alpn_is_offered_and_a_pinned_certificate_works_with_tls_1_2(workshop, keys):
    tls_port, completed = handshakes(workshop, tls_1_2(keys, "self-signed-v1"))
    start(workshop, tls_port, ca_file=keys / "self-signed-v1.pem", alpn="x-amzn-mqtt-ca")
    assert wait_for("the handshake", lambda: completed) == ["x-amzn-mqtt-ca"]


def test_the_right_certificate_without_its_key_is_refused(workshop, keys):
    own, copied = (
        ssl.PEM_cert_to_DER_cert((keys / f"{name}.pem").read_text()) for name in ("v1", "self-signed-v1")
    )

    def show_copied_certificate(flight):
        """In TLS 1.2 the certificate has a record of its own, with four lengths before it."""
        if own not in flight:
            return flight
        start, size = flight.index(own), len(copied)
        head = b"\x16\x03\x03" + (size + 10).to_bytes(2) + b"\x0b"
        head += b"".join((size + more).to_bytes(3) for more in (6, 3, 0))
        return flight[: start - len(head)] + head + copied + flight[start + len(own) :]

    tls_port, completed = handshakes(workshop, tls_1_2(keys, "v1"), show_copied_certificate)
    start(workshop, tls_port, ca_file=keys / "self-signed-v1.pem").process.await_log(
        "signature that does not hold"
    )
    assert completed == []

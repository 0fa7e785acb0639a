"""TLS and passwords against mosquitto, and checks that no output shows a secret."""

import pytest
from rig.broker import Broker
from rig.gateway import Gateway, battery, mqtt, port
from rig.workshop import CELLBRIDGE, run, wait_for

PASSWORD, TOKEN = "007-hunter2:@%", "t0ken-of-the-api"
ENCODED_PASSWORD = "007-hunter2%3A%40%25"


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """A folder with two CAs, and the certificates that they have issued."""
    folder = tmp_path_factory.mktemp("keys")

    def issue(name, issuer=None, hosts=""):
        command = ["openssl", "req", "-x509", "-nodes", "-days", 2, "-subj", f"/CN={name}"]
        command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        command += ["-keyout", folder / f"{name}.key", "-out", folder / f"{name}.pem"]
        if issuer:
            command += ["-CA", folder / f"{issuer}.pem", "-CAkey", folder / f"{issuer}.key"]
            command += ["-addext", "basicConstraints=CA:FALSE", "-addext", f"subjectAltName={hosts}"]
        run(*command).check_returncode()

    issue("ca")
    issue("other-ca")
    issue("broker", "ca", "IP:127.0.0.1,DNS:localhost")
    issue("misnamed", "ca", "DNS:elsewhere.invalid")
    issue("client", "ca", "DNS:client.invalid")
    issue("stranger", "other-ca", "DNS:client.invalid")
    return folder


def tls_broker(workshop, keys, certificate="broker", wants_certificate=False):
    guard = [
        f"cafile {keys}/ca.pem",
        f"certfile {keys}/{certificate}.pem",
        f"keyfile {keys}/{certificate}.key",
        f"require_certificate {str(wants_certificate).lower()}",
        "allow_anonymous true",
    ]
    return Broker(workshop, "\n".join(guard))


def password_broker(workshop):
    passwords = workshop.folder / "passwords"
    run("mosquitto_passwd", "-b", "-c", passwords, "gateway", PASSWORD).check_returncode()
    return Broker(workshop, f"password_file {passwords}\nallow_anonymous false")


def start(workshop, url, environment=None, **keys):
    pack = port(workshop.simulate("tower"), battery("pack", "tower", poll_interval="200ms"))
    environment = {"CELLBRIDGE_LOG": "debug", **(environment or {})}
    keys = {key: str(value) for key, value in keys.items()}
    return Gateway(workshop, mqtt(url, **keys), pack, token=TOKEN, environment=environment)


def tls_url(broker, host="127.0.0.1"):
    return f"mqtts://{host}:{broker.guarded_port}"


def assert_delivers(broker):
    assert broker.watch().await_object("pack/state")["voltage_v"] > 0


def assert_refused(gateway, broker, reason):
    """The reason is in the API and the log, and the rest of the gateway keeps working."""
    wait_for(f"{reason} in the API", lambda: reason in gateway.api("gateway")["mqtt"].get("error", ""))
    gateway.process.await_log(reason)
    gateway.await_online("pack")
    assert gateway.metric("cellbridge_mqtt_connects_total") == 0
    assert "cellbridge-site (" not in broker.process.log


def assert_keeps_secret(gateway, *secrets):
    check = run(CELLBRIDGE, "--verbose", "check", "--config", gateway.config)
    assert check.returncode == 0, check.stderr
    answers = map(gateway.get, ["/", "/metrics", "/api/v1/gateway", "/api/v1/batteries"])
    shown = "".join([check.stdout, check.stderr, *answers])
    gateway.process.await_log("DEBUG")
    gateway.process.terminate()
    assert [secret for secret in (TOKEN, *secrets) if secret in shown + gateway.process.log] == []


def test_tls_with_the_system_roots(workshop, keys):
    broker = tls_broker(workshop, keys)
    start(workshop, tls_url(broker, "localhost"), {"SSL_CERT_FILE": f"{keys}/ca.pem"})
    assert_delivers(broker)


def test_tls_with_a_private_ca(workshop, keys):
    broker = tls_broker(workshop, keys)
    start(workshop, tls_url(broker), ca_file=keys / "ca.pem")
    assert_delivers(broker)


def test_tls_with_a_client_certificate(workshop, keys):
    broker, key = tls_broker(workshop, keys, wants_certificate=True), keys / "client.key"
    files = {"ca_file": keys / "ca.pem", "cert_file": keys / "client.pem", "key_file": key}
    gateway = start(workshop, tls_url(broker), **files)
    assert_delivers(broker)
    assert_keeps_secret(gateway, key.read_text().splitlines()[2])


def test_a_client_certificate_of_another_ca_is_reported(workshop, keys):
    broker = tls_broker(workshop, keys, wants_certificate=True)
    files = {"cert_file": keys / "stranger.pem", "key_file": keys / "stranger.key"}
    gateway = start(workshop, tls_url(broker), ca_file=keys / "ca.pem", **files)
    broker.process.await_log("certificate verify failed")
    assert_refused(gateway, broker, "certificate")


def test_a_broker_that_the_system_does_not_trust_is_refused(workshop, keys):
    broker = tls_broker(workshop, keys)
    gateway = start(workshop, tls_url(broker), {"SSL_CERT_FILE": f"{keys}/other-ca.pem"})
    assert_refused(gateway, broker, "UnknownIssuer")


def test_a_private_ca_takes_the_place_of_the_system_roots(workshop, keys):
    broker = tls_broker(workshop, keys)
    system_roots = {"SSL_CERT_FILE": f"{keys}/ca.pem"}
    gateway = start(workshop, tls_url(broker), system_roots, ca_file=keys / "other-ca.pem")
    assert_refused(gateway, broker, "UnknownIssuer")


def test_a_certificate_for_another_name_is_refused(workshop, keys):
    broker = tls_broker(workshop, keys, "misnamed")
    assert_refused(start(workshop, tls_url(broker), ca_file=keys / "ca.pem"), broker, "not valid for name")


@pytest.mark.parametrize("place", ["config", "file", "url", "environment"])
def test_a_password_works_and_is_never_shown(workshop, place):
    broker = password_broker(workshop)
    address = f"127.0.0.1:{broker.guarded_port}"
    (workshop.folder / "secret").write_text(f"{PASSWORD}\r\n")
    login = {"url": f"mqtt://{address}", "username": "gateway"}
    gateway = start(
        workshop,
        **{
            "config": login | {"password": PASSWORD},
            "file": login | {"password_file": "secret"},
            "url": {"url": f"mqtt://gateway:{ENCODED_PASSWORD}@{address}"},
            "environment": login | {"environment": {"CELLBRIDGE_MQTT__PASSWORD": PASSWORD}},
        }[place],
    )
    assert_delivers(broker)
    assert_keeps_secret(gateway, "hunter2")


def test_a_wrong_password_is_reported_and_never_shown(workshop):
    broker = password_broker(workshop)
    gateway = start(workshop, f"mqtt://gateway:hunter3@127.0.0.1:{broker.guarded_port}")
    assert_refused(gateway, broker, "not authorised")
    assert_keeps_secret(gateway, "hunter3")

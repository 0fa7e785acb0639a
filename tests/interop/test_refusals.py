"""Brokers that refuse messages, announce limits, or disconnect the gateway."""

import signal

import pytest
from rig.backlog import has_all_readings, pack, seqs, stored, with_backlog
from rig.broker import SITE, Broker
from rig.gateway import Gateway, mqtt
from rig.uplink import HANG_UP, IGNORE, PUBLISH, Gatekeeper, SlowLink, quota
from rig.workshop import wait_for

CONNECT, SUBSCRIBE = 1, 8


class GuardedBroker(Broker):
    def __init__(self, workshop, rules):
        self.acl = workshop.folder / "acl"
        self.acl.write_text(rules)
        super().__init__(workshop, f"allow_anonymous true\nacl_file {self.acl}")
        self.guarded_url = f"mqtt://127.0.0.1:{self.guarded_port}"

    def mend(self):
        self.acl.write_text("topic readwrite #\n")
        self.process.child.send_signal(signal.SIGHUP)


@pytest.mark.parametrize(
    "rules",
    ["topic read #\n", f"topic readwrite #\ntopic deny {SITE}/+/state\ntopic deny {SITE}/+/history\n"],
    ids=["all topics", "readings"],
)
def test_what_an_acl_refuses_is_named_kept_and_delivered_once_it_is_mended(workshop, rules):
    broker = GuardedBroker(workshop, rules)
    watcher = broker.watch()
    gateway = with_backlog(workshop, stored(200), mqtt(broker.guarded_url), pack(workshop))
    gateway.process.await_log("the broker refuses cellbridge/site/.*not authorised")
    health = gateway.await_mqtt(lambda health: health["outbox"]["messages"] > 220)
    assert health["connected"] and "not authorised" in health["refusal"] and health["outbox"]["dropped"] == 0
    assert gateway.metric("cellbridge_mqtt_refusing", reason="not_authorized") == 1
    assert 0 < gateway.metric("cellbridge_mqtt_refused_total", reason="not_authorized") < 150

    broker.mend()
    read = gateway.api("batteries/pack")["seq"]
    wait_for(
        "every reading", lambda: has_all_readings(watcher, read) and has_all_readings(watcher, 200, "old")
    )
    assert seqs(watcher, "old/history") == list(range(1, 201))
    watcher.await_object("pack/event", lambda event: event["type"] == "online")
    watcher.await_text("status", "online")
    gateway.await_mqtt(lambda health: "refusal" not in health and health["outbox"]["messages"] == 0)
    assert gateway.metric("cellbridge_mqtt_connects_total") == 1
    assert gateway.process.log.count("the broker refuses") == 1


@pytest.mark.parametrize("setting", ["message_size_limit 256", "max_packet_size 300"])
def test_readings_above_a_size_limit_wait_for_a_higher_one_and_events_pass(workshop, setting):
    broker = Broker(workshop, settings=setting)
    watcher = broker.watch()
    gateway = Gateway(workshop, mqtt(broker.url), pack(workshop))
    watcher.await_object("pack/event")
    assert "too large" in gateway.await_mqtt(lambda health: health["outbox"]["messages"] > 10)["refusal"]

    broker.config.write_text(broker.config.read_text().replace(setting, "persistence false"))
    gateway.process.child.send_signal(signal.SIGSTOP)
    broker.stop()
    broker.start()
    watcher = broker.watch()
    gateway.process.child.send_signal(signal.SIGCONT)
    wait_for("every reading", lambda: has_all_readings(watcher, 20))


@pytest.mark.parametrize(
    ("setting", "version"),
    [("message_size_limit 2000", "5"), ("max_packet_size 2000", "5"), ("max_packet_size 2000", "3.1.1")],
)
def test_one_message_that_can_never_be_sent_is_counted_and_blocks_no_other(workshop, setting, version):
    broker, backlog = Broker(workshop, settings=setting), stored(20)
    watcher = broker.watch()
    backlog[4]["cell_voltages_v"] *= 10
    gateway = with_backlog(workshop, backlog, mqtt(broker.url, version=version), pack(workshop))
    wait_for("the others", lambda: set(seqs(watcher, "old/history")) == set(range(1, 21)) - {5})
    watcher.await_more("pack/state", 5)
    assert gateway.await_mqtt(lambda health: health["outbox"]["messages"] == 1)["refused"] == 1


def test_a_refused_event_stays_reported_and_is_not_overtaken(workshop):
    broker = GuardedBroker(workshop, f"topic readwrite #\ntopic deny {SITE}/+/event\n")
    watcher, gateway = broker.watch(), Gateway(workshop, mqtt(broker.guarded_url), pack(workshop))
    watcher.await_more("pack/state", 70)
    assert "event: not authorised" in gateway.api("gateway")["mqtt"]["refusal"]
    next(each for each in workshop.processes if "simulate" in each.child.args).kill()
    broker.mend()
    watcher.await_object("pack/event", lambda event: event["type"] == "offline")
    numbers = seqs(watcher, "pack/event")
    assert len(numbers) > 1
    assert numbers == list(range(1, len(numbers) + 1))


@pytest.mark.parametrize("verdict", [0x97, IGNORE])
def test_one_record_that_always_meets_the_quota_blocks_no_other(workshop, broker, verdict):
    guard = Gatekeeper(workshop, broker.port, lambda _, body: verdict if b'"seq":5,"cell' in body else None)
    watcher = broker.watch()
    with_backlog(workshop, stored(400), mqtt(guard.url), pack(workshop))
    wait_for("the others", lambda: len(set(seqs(watcher, "old/history"))) == 399)


@pytest.mark.parametrize("round_trip", [0, 0.04], ids=["prompt", "the hang-up overtakes acknowledgements"])
def test_a_battery_whose_readings_end_the_connection_does_not_take_the_others_down(
    workshop, broker, round_trip
):
    fatal, link = f"{SITE}/fatal/state".encode(), SlowLink(workshop, broker.port, lambda: round_trip)
    guard = Gatekeeper(workshop, link.port, lambda _, body: HANG_UP if fatal in body else None)
    watcher = broker.watch()
    gateway = Gateway(workshop, mqtt(guard.url), pack(workshop), pack(workshop, "fatal"))
    before = gateway.await_mqtt(lambda health: "fatal/state: it hangs up" in health.get("refusal", ""))
    watcher.await_more("pack/state", 20)
    wait_for("its readings as history", lambda: has_all_readings(watcher, 30, "fatal"))
    assert gateway.api("gateway")["mqtt"]["disconnects"] == before["disconnects"]


def test_discovery_that_cannot_be_cut_to_fit_is_reported_and_leaves_state_alone(workshop):
    broker, name = Broker(workshop, settings="max_packet_size 1000"), "n" * 64
    output = mqtt(broker.url, home_assistant=True, topic_prefix="p" * 100)
    gateway = Gateway(workshop, output, pack(workshop, name))
    gateway.await_mqtt(lambda health: "too large" in health.get("refusal", ""))
    wait_for("more states", lambda: gateway.metric("cellbridge_mqtt_published_total") > 20)


@pytest.mark.parametrize("version", ["5", "3.1.1"])
def test_a_user_who_may_only_write_goes_on_working(workshop, version):
    broker = GuardedBroker(workshop, "topic write #\n")
    watcher = broker.watch()
    gateway = with_backlog(workshop, stored(20), mqtt(broker.guarded_url, version=version), pack(workshop))
    watcher.await_more("pack/state", 40)
    health = gateway.await_mqtt(lambda health: health["outbox"]["messages"] == 0)
    assert (health["refused"], health["disconnects"], health.get("error")) == (0, 0, None)
    assert seqs(watcher, "old/history") == list(range(1, 21))


def test_on_mqtt_3_a_refusal_is_suspected_until_readings_come_back(workshop):
    broker = GuardedBroker(workshop, "topic read #\n")
    gateway = Gateway(workshop, mqtt(broker.guarded_url, version="3.1.1"), pack(workshop))
    gateway.process.await_log("MQTT 3.1.1 cannot report")
    assert gateway.metric("cellbridge_mqtt_refusal_suspected") == 1
    broker.mend()
    gateway.await_mqtt(lambda health: "warning" not in health)


@pytest.mark.parametrize(
    ("verdict", "version"),
    [(0x97, "5"), (IGNORE, "3.1.1"), (HANG_UP, "3.1.1")],
    ids=["refuses", "drops", "hangs up"],
)
@pytest.mark.parametrize("keys", [{}, {"replay_rate": 400}], ids=["by default", "too fast"])
def test_under_a_quota_the_backlog_shrinks_and_state_goes_on(workshop, broker, verdict, version, keys):
    watcher, guard = broker.watch(), Gatekeeper(workshop, broker.port, quota(100, verdict))
    gateway = with_backlog(workshop, stored(400), mqtt(guard.url, version=version, **keys), pack(workshop))
    wait_for("the backlog", lambda: has_all_readings(watcher, 400, "old"))
    read = gateway.api("batteries/pack")["seq"]
    wait_for("every reading", lambda: has_all_readings(watcher, read))
    watcher.await_more("pack/state", 10)
    # A rate above the quota makes such a broker hang up a few times, and `state` pauses each time.
    has_outages = verdict == HANG_UP and "replay_rate" in keys
    assert has_outages or len(watcher.texts("pack/state")) > read / 2


def test_a_broker_that_hangs_up_on_subscriptions_still_gets_readings(workshop, broker):
    guard = Gatekeeper(workshop, broker.port, lambda kind, _: HANG_UP if kind == SUBSCRIBE else None)
    watcher, gateway = broker.watch(), Gateway(workshop, mqtt(guard.url), pack(workshop))
    watcher.await_more("pack/state", 10)
    assert "hangs up on subscriptions" in gateway.process.log


@pytest.mark.parametrize(("hang_ups", "version"), [(1, "5"), (1000, "3.1.1")])
def test_a_hang_up_on_mqtt_5_only_leads_to_3_if_it_happens_again(workshop, broker, hang_ups, version):
    verdicts = [HANG_UP] * hang_ups

    def judge(kind, body):
        return verdicts.pop() if kind == CONNECT and body[6] == 5 and verdicts else None

    gateway = Gateway(workshop, mqtt(Gatekeeper(workshop, broker.port, judge).url), pack(workshop))
    assert gateway.await_mqtt(lambda health: health["connected"])["version"] == version


@pytest.mark.parametrize(
    ("setting", "keys"),
    [
        ("retain_available false", {}),
        ("retain_available false", {"version": "3.1.1", "retain": False}),
        ("max_inflight_messages 1", {}),
    ],
)
def test_what_the_broker_announces_is_honoured(workshop, setting, keys):
    broker = Broker(workshop, settings=setting)
    watcher = broker.watch()
    gateway = with_backlog(
        workshop, stored(50), mqtt(broker.url, home_assistant=True, **keys), pack(workshop)
    )
    wait_for("the backlog", lambda: has_all_readings(watcher, 50, "old"))
    watcher.await_text("status", "online")
    health = gateway.await_mqtt(lambda health: health["outbox"]["messages"] == 0)
    assert (health["refused"], health["disconnects"]) == (0, 0)


def test_a_broker_with_only_qos_0_gets_everything(workshop):
    broker = Broker(workshop, "allow_anonymous true\nmax_qos 0")
    watcher = broker.watch()
    gateway = with_backlog(
        workshop, stored(50), mqtt(f"mqtt://127.0.0.1:{broker.guarded_port}"), pack(workshop)
    )
    assert gateway.await_mqtt(lambda health: health["outbox"]["messages"] == 0)["disconnects"] == 0
    wait_for("the backlog", lambda: has_all_readings(watcher, 50, "old"))


def test_the_brokers_keep_alive_replaces_ours(workshop):
    broker, pings = Broker(workshop, settings="max_keepalive 10"), []
    guard = Gatekeeper(workshop, broker.port, lambda kind, _: pings.append(kind) if kind == 12 else None)
    gateway = Gateway(workshop, mqtt(guard.url, keep_alive="1h", publish_interval="1h"), pack(workshop))
    wait_for("two pings", lambda: len(pings) >= 2)
    assert gateway.api("gateway")["mqtt"]["disconnects"] == 0


@pytest.mark.parametrize(
    ("keys", "seconds"), [({}, 5), ({"state_expiry": "1h"}, 3600), ({"state_expiry": "0s"}, None)]
)
def test_only_state_has_an_expiry(workshop, broker, keys, seconds):
    expiries = {}

    def note(kind, body):
        if kind == PUBLISH:
            topic, properties = body[2 : 2 + body[1]].decode(), body[4 + body[1] :]
            has_expiry = properties[:2] == b"\x05\x02"
            expiries[topic.split("/")[-1]] = int.from_bytes(properties[2:6], "big") if has_expiry else None

    with_backlog(
        workshop, stored(1), mqtt(Gatekeeper(workshop, broker.port, note).url, **keys), pack(workshop)
    )
    wait_for("each kind of message", lambda: expiries.keys() >= {"state", "history", "event", "status"})
    assert expiries == dict.fromkeys(expiries) | {"state": seconds}


def test_two_gateways_with_one_client_id_say_so(workshop, broker):
    gateways = [Gateway(workshop, mqtt(broker.url), pack(workshop)) for _ in range(2)]
    for gateway in gateways:
        health = gateway.await_mqtt(lambda health: health["disconnects"] >= 2)
        assert "client id" in health["last_disconnect"]
        gateway.process.await_log("not connected: .*client id")

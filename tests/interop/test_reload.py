"""Reloading, as a broker and the operating system see it."""

import json
import os
import re
import signal
from pathlib import Path

from rig.backlog import pack
from rig.broker import Broker
from rig.gateway import Gateway, battery, feed, mqtt, port
from rig.workshop import wait_for


def reload(gateway, config):
    before = gateway.process.log.count(" reloaded")
    gateway.config.write_text(config)
    gateway.process.child.send_signal(signal.SIGHUP)
    wait_for("the reload", lambda: gateway.process.log.count(" reloaded") > before, max_pause=0.002)


def retained(broker):
    newcomer = broker.watch()
    newcomer.publish("marker", "end")
    wait_for("the marker", lambda: newcomer.on("marker"))
    newcomer.close()
    return {message.topic: message.payload for message in newcomer.heard if message.retain}


def test_a_removed_battery_takes_its_retained_topics_along_even_during_an_outage(workshop):
    broker, leaving = Broker(workshop, is_persistent=True), pack(workshop, "leaving")
    gateway = Gateway(workshop, mqtt(broker.url, home_assistant=True), pack(workshop), leaving)
    wait_for("its topics", lambda: sum("leaving" in topic for topic in retained(broker)) >= 3)
    broker.stop()
    config = (
        gateway.config.read_text()
        .replace(leaving, "")
        .replace('name = "pack"', 'name = "pack"\nlabel = "Süd"')
    )
    reload(gateway, config)
    broker.start()
    wait_for("their removal", lambda: not any("leaving" in topic for topic in retained(broker)))
    device = "homeassistant/device/cellbridge_site_pack/config"
    wait_for("the label", lambda: json.loads(retained(broker)[device])["dev"]["name"] == "Süd")

    reload(gateway, config.replace("home_assistant = true", ""))
    wait_for("the end of discovery", lambda: not any("homeassistant" in topic for topic in retained(broker)))


def test_a_new_topic_prefix_leaves_nothing_under_the_old_one(workshop, broker):
    gateway = Gateway(workshop, mqtt(broker.url), pack(workshop))
    wait_for("the old topics", lambda: len(retained(broker)) == 2)
    reload(gateway, gateway.config.read_text().replace("[mqtt]", '[mqtt]\ntopic_prefix = "new"'))
    expected = {"new/site/status": b"online", "new/site/pack/availability": b"online"}
    wait_for("only the new topics", lambda: retained(broker) == expected)


def test_a_thousand_reloads_leak_nothing(workshop, broker):
    inverter, string = workshop.simulate("pcs", "--instant"), workshop.simulate("omara", "--instant")
    gateway = Gateway(workshop, mqtt(broker.url, home_assistant=True), pack(workshop))
    first, process = gateway.config.read_text(), Path(f"/proc/{gateway.process.child.pid}")

    def usage_after(reloads):
        for number in range(reloads):
            config = first + port(string, battery(f"ups-{number}", "omara", unit_id=3))
            config += port(inverter, feed("pack", max_charge_a=number + 1, max_discharge_a=1))
            if number % 20 == 1:
                config = config.replace("[mqtt]", "[mqtt]\nreplay_rate = 9")
                config = config.replace(f"127.0.0.1:{gateway.modbus_port}", "127.0.0.1:0")
            reload(gateway, config if number % 2 else first)
        reload(gateway, first)
        gateway.await_mqtt(lambda health: health["connected"] and health["outbox"]["messages"] == 0)
        memory_kib = int(re.search(r"RssAnon:\s+(\d+)", (process / "status").read_text())[1])
        return memory_kib, len(os.listdir(process / "fd")), len(os.listdir(process / "task"))

    memory_kib, descriptors, threads = usage_after(100)
    after = usage_after(1000)
    assert gateway.metric("cellbridge_config_reloads_total", result="failure") == 0
    # A helper thread or an HTTP connection may be about to end.
    assert after[0] < memory_kib + 600 and after[1] <= descriptors + 1 and after[2] <= threads + 2, after

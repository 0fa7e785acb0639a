"""Runs Home Assistant's core with its MQTT integration, and keeps a file of what it shows.

Usage: observer.py FOLDER BROKER_PORT. It needs Home Assistant's own Python, so it runs as a process.
"""

import asyncio
import json
import logging
import signal
import socket
import sys
from pathlib import Path

from homeassistant import auth, bootstrap, config_entries, core, loader
from homeassistant.helpers import entity_registry
from homeassistant.setup import async_setup_component


async def start(folder, broker_port):
    (folder / "configuration.yaml").touch()
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.auth = await auth.auth_manager_from_config(hass, [], [])
    with socket.create_server(("127.0.0.1", 0)) as free:
        http = {"server_host": ["127.0.0.1"], "server_port": free.getsockname()[1]}
    for name in ("homeassistant", "http", "mqtt"):
        assert await async_setup_component(hass, name, {"http": http}), name
    if not hass.config_entries.async_entries("mqtt"):
        flow = await hass.config_entries.flow.async_init("mqtt", context={"source": "user"})
        await hass.config_entries.flow.async_configure(
            flow["flow_id"], {"broker": "127.0.0.1", "port": broker_port}
        )
    await hass.async_start()
    return hass


def shown(hass):
    """Each entity by its unique id. A disabled entity has no state."""
    entities = entity_registry.async_get(hass).entities.values()
    return {
        entity.unique_id: {
            "entity_id": entity.entity_id,
            "device": entity.device_id,
            "is_enabled": not entity.disabled,
            "state": getattr(hass.states.get(entity.entity_id), "state", None),
        }
        for entity in entities
    }


async def main(folder, broker_port):
    logging.basicConfig(level=logging.WARNING)
    hass, stop = await start(folder, broker_port), asyncio.Event()
    hass.loop.add_signal_handler(signal.SIGTERM, stop.set)
    while not stop.is_set():
        await asyncio.to_thread((folder / "draft.json").write_text, json.dumps(shown(hass)))
        (folder / "draft.json").replace(folder / "shown.json")
        await asyncio.sleep(0.2)
    await hass.async_stop()


asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))

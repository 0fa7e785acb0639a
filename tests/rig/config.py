"""Writes the TOML tables of the gateway's config."""

import json


def table(header: str, /, **keys: object) -> str:
    return "\n".join([header, *(f"{key} = {json.dumps(value)}" for key, value in keys.items()), "\n"])


def mqtt(url: str, **keys: object) -> str:
    return table("[mqtt]", url=url, **keys)


def port(path: str, *children: str, **keys: object) -> str:
    return table("[[port]]", path=path, **keys) + "".join(children)


def battery(name: str, profile: str, **keys: object) -> str:
    return table("[[port.battery]]", name=name, profile=profile, **keys)


def feed(source: str, **keys: object) -> str:
    return table("[[port.feed]]", battery=source, **keys)

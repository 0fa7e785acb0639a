"""`decode` on what real dump programs print."""

import subprocess

import pytest
from pymodbus.framer import FramerRTU
from rig.environment import child_environment
from rig.workshop import CELLBRIDGE, run


def sealed(body):
    return body + FramerRTU.compute_CRC(body).to_bytes(2)


# The pack has one cell. Its unused slots give identical rows, which some dump programs leave out.
ANALOG = bytes.fromhex("014c 0001 005a 065e 005a 0000 001d 001c 001d 0cfd") + bytes(48)
FRAMES = [
    sealed(bytes.fromhex("01 03 03 e8 00 0c")),
    sealed(b"\x01\x03\x18" + b"AB 12#34//'56\"|CAFE 0102"),
    sealed(bytes.fromhex("01 03 00 00 00 22")),
    sealed(b"\x01\x03\x44" + ANALOG),
    sealed(bytes.fromhex("01 01 00 00 00 34")),
    sealed(bytes.fromhex("01 01 07") + bytes(7)),
]
PROGRAMS = [
    "xxd",
    "xxd -g1 -c8 -u",
    "xxd -p",
    "xxd -i",
    "hexdump",
    "hexdump -C",
    "od -t x1",
    "od -A x -t x1z",
    "od -A n -t x1 -v",
]


def meaning(log):
    result = run(CELLBRIDGE, "decode", stdin=log)
    assert result.returncode == 0, result.stderr
    return [line.split(":  ")[-1] for line in result.stdout.splitlines()]


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_dump_means_what_plain_hex_means(program):
    def dump(data):
        return subprocess.check_output(program.split(), input=data, env=child_environment()).decode()

    expected = meaning("\n".join(frame.hex(" ") for frame in FRAMES))
    assert "6 frames, 0 bad" in expected
    assert meaning(dump(b"".join(FRAMES))) == expected
    assert meaning("".join(map(dump, FRAMES))) == expected


def test_python_literals_mean_the_same():
    assert meaning("\n".join(map(repr, FRAMES))) == meaning("\n".join(frame.hex() for frame in FRAMES))

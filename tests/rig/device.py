"""pymodbus as an RTU device on a serial line, or as a Modbus TCP server."""

import asyncio
import struct
import threading
import time
from collections.abc import Coroutine, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymodbus.datastore import ModbusServerContext
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from .ports import free_port
from .workshop import PATIENCE_SECONDS, Workshop

READ_HOLDING, READ_LIVE = 0x03, 0x20
WRITE_REGISTERS = (0x06, 0x10)


@dataclass(frozen=True)
class Request:
    time: float
    function: int
    address: int
    values: list[int]


class ReadLive(ReadHoldingRegistersRequest):
    """OMARA's function 0x20, which is laid out as function 03."""

    function_code = READ_LIVE

    async def datastore_update(self, context: ModbusServerContext, device_id: int) -> ModbusPDU:
        read = ReadHoldingRegistersRequest(address=self.address, count=self.count)
        response = await read.datastore_update(context, device_id)
        response.function_code = response.function_code & 0x80 | READ_LIVE
        return response


class Device:
    """Only the given registers exist. A test may change `registers`, and mute the device."""

    def __init__(
        self,
        workshop: Workshop,
        registers: Mapping[int, int],
        coils: Sequence[bool] = (),
        address: int = 1,
        is_modbus_tcp: bool = False,
    ) -> None:
        self.registers = {at: value & 0xFFFF for at, value in registers.items()}
        self.is_mute = False
        self.requests: list[Request] = []
        words = [SimData(at, values=0, datatype=DataType.REGISTERS) for at in sorted(registers)]
        bits = [SimData(0, values=[*coils] or [False], datatype=DataType.BITS)]
        device = SimDevice(address, (bits, bits, words, words), action=self.exchange_registers)

        self.loop = asyncio.new_event_loop()
        threading.Thread(target=self.loop.run_forever, daemon=True).start()
        workshop.callback(self.loop.call_soon_threadsafe, self.loop.stop)
        server = self.call(self.serve_tcp(device) if is_modbus_tcp else self.serve_rtu(device, workshop))
        workshop.callback(lambda: self.call(server.shutdown()))

    def call(self, work: Coroutine[Any, Any, Any]) -> Any:
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(PATIENCE_SECONDS)

    async def serve_tcp(self, device: SimDevice) -> ModbusTcpServer:
        address = ("127.0.0.1", free_port())
        self.path = f"modbus-tcp://{address[0]}:{address[1]}"
        server = ModbusTcpServer(device, address=address, trace_pdu=self.record_request)
        await server.serve_forever(background=True)
        return server

    async def serve_rtu(self, device: SimDevice, workshop: Workshop) -> ModbusSerialServer:
        self.path, path = workshop.cable()
        server = ModbusSerialServer(
            device,
            port=path,
            baudrate=9600,
            ignore_missing_devices=True,
            custom_pdu=[ReadLive],
            trace_pdu=self.record_request,
            trace_packet=lambda is_sending, data: b"" if is_sending and self.is_mute else data,
        )
        await server.serve_forever(background=True)
        return server

    def record_request(self, is_sending: bool, pdu: ModbusPDU) -> ModbusPDU:
        if not is_sending:
            values = [*pdu.registers, *pdu.bits]
            self.requests.append(Request(time.monotonic(), pdu.function_code, pdu.address, values))
        return pdu

    async def exchange_registers(
        self,
        function: int,
        first: int,
        address: int,
        count: int,
        served: list[int],
        written: list[int] | list[bool] | None,
    ) -> None:
        if function in WRITE_REGISTERS and written:
            self.registers.update(enumerate(written, address))
        elif function == READ_HOLDING:
            served[address - first : address - first + count] = self.read(address, count)

    def read(self, address: int, count: int) -> list[int]:
        return [self.registers[at] for at in range(address, address + count)]

    def writes(self) -> list[Request]:
        return [request for request in list(self.requests) if request.values]


def text_words(text: str) -> tuple[int, ...]:
    return struct.unpack(f">{len(text) // 2}H", text.encode())

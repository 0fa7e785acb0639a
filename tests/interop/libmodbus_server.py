"""A Modbus TCP server made of libmodbus. Usage: libmodbus_server.py PORT REGISTER..."""

import ctypes
import sys


class Mapping(ctypes.Structure):
    _fields_ = [
        ("sizes", ctypes.c_int * 8),
        ("other_tables", ctypes.c_void_p * 3),
        ("registers", ctypes.POINTER(ctypes.c_uint16)),
    ]


library = ctypes.CDLL("libmodbus.so.5")
library.modbus_new_tcp.restype = ctypes.c_void_p
library.modbus_mapping_new.restype = ctypes.POINTER(Mapping)
context = ctypes.c_void_p(library.modbus_new_tcp(b"127.0.0.1", int(sys.argv[1])))
mapping = library.modbus_mapping_new(0, 0, 64, 0)
for address, word in enumerate(sys.argv[2:]):
    mapping.contents.registers[address] = int(word)
listener, request = ctypes.c_int(library.modbus_tcp_listen(context, 1)), ctypes.create_string_buffer(260)
while True:
    library.modbus_tcp_accept(context, ctypes.byref(listener))
    while (length := library.modbus_receive(context, request)) >= 0:
        library.modbus_reply(context, request, length, mapping)
    library.modbus_close(context)

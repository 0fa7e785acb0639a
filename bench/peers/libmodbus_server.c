/* A libmodbus server for many clients, in one select() loop, with the same registers on every unit. */
#include "../tools/common.h"

#include <err.h>
#include <modbus.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

/* Returns false once the client has gone. */
static bool serve(modbus_t *modbus, modbus_mapping_t *registers, int client) {
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    modbus_set_socket(modbus, client);
    int length = modbus_receive(modbus, request);
    return length == 0 || (length > 0 && modbus_reply(modbus, request, length, registers) > 0);
}

int main(int argc, char **argv) {
    if (argc != 2)
        errx(2, "usage: libmodbus_server PORT");
    uint16_t port = number_argument(argv[1], 1, UINT16_MAX);
    modbus_t *modbus = modbus_new_tcp("127.0.0.1", port);
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, MODBUS_MAX_READ_REGISTERS, 0);
    if (modbus == NULL || registers == NULL)
        err(1, "libmodbus");
    int listener = listen_loopback(port), highest = listener;
    fd_set sockets;
    FD_ZERO(&sockets);
    FD_SET(listener, &sockets);
    announce_ready();

    for (;;) {
        fd_set readable = sockets;
        must(select(highest + 1, &readable, NULL, NULL, NULL), "select");
        for (int fd = 0; fd <= highest; fd++) {
            if (!FD_ISSET(fd, &readable))
                continue;
            if (fd == listener) {
                int client = must(accept(listener, NULL, NULL), "accept");
                set_nodelay(client);
                FD_SET(client, &sockets);
                highest = client > highest ? client : highest;
            } else if (!serve(modbus, registers, fd)) {
                close(fd);
                FD_CLR(fd, &sockets);
            }
        }
    }
}

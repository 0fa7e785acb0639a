/* The loopback limit: answers each Modbus TCP read with zeros of the right size, and checks nothing. */
#include "../tools/common.h"

#include <err.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <unistd.h>

enum { EVENT_BATCH = 64 };

/* Returns false once the client has gone. The load generator sends each request in one segment. */
static bool respond(int client) {
    static uint8_t reply[TCP_READ_REPLY_HEADER_BYTES + UINT8_MAX];
    uint8_t request[TCP_READ_REQUEST_BYTES];
    if (recv(client, request, sizeof request, 0) != sizeof request)
        return false;
    uint8_t data_bytes = 2 * request[11];
    memcpy(reply, request, 8);
    put_u16(reply + 4, 3 + data_bytes);
    reply[8] = data_bytes;
    return send(client, reply, TCP_READ_REPLY_HEADER_BYTES + data_bytes, MSG_NOSIGNAL) > 0;
}

int main(int argc, char **argv) {
    if (argc != 2)
        errx(2, "usage: responder PORT");
    int listener = listen_loopback(number_argument(argv[1], 1, UINT16_MAX));
    int epoll = must(epoll_create1(0), "epoll_create1");
    watch_readable(epoll, listener, listener);
    announce_ready();

    for (;;) {
        struct epoll_event events[EVENT_BATCH];
        int ready = must(epoll_wait(epoll, events, EVENT_BATCH, -1), "epoll_wait");
        for (int i = 0; i < ready; i++) {
            int fd = events[i].data.u32;
            if (fd == listener) {
                int client = must(accept(listener, NULL, NULL), "accept");
                set_nodelay(client);
                watch_readable(epoll, client, client);
            } else if (!respond(fd)) {
                close(fd);
            }
        }
    }
}

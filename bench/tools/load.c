/* Modbus TCP clients that each read 100 registers again as soon as they have the last reply.
 * A wrong reply or an exception ends the run. After a warm-up that is not counted, prints
 *     requests_per_second p99_ns
 */
#include "common.h"

#include <err.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/epoll.h>
#include <unistd.h>

enum { MAX_CLIENTS = 64, REGISTERS = 100, REPLY_BYTES = TCP_READ_REPLY_HEADER_BYTES + 2 * REGISTERS };
enum { WARM_UP_MS = 200, GIVE_UP_MS = 5000, BUCKET_NS = 100, BUCKETS = 1000 * NS_PER_MS / BUCKET_NS };

struct client {
    int fd;
    uint8_t unit;
    uint16_t transaction;
    int64_t sent_ns;
    uint8_t reply[REPLY_BYTES];
    size_t reply_length;
};

static struct client clients[MAX_CLIENTS];
static uint32_t histogram[BUCKETS];

static void send_request(struct client *client) {
    uint8_t request[TCP_READ_REQUEST_BYTES] = {0, 0, 0, 0, 0, 6, client->unit, 3, 0, 0, 0, REGISTERS};
    put_u16(request, ++client->transaction);
    client->reply_length = 0;
    client->sent_ns = now_ns();
    write_all(client->fd, request, sizeof request);
}

/* Returns whether the reply is now whole. */
static bool receive(struct client *client) {
    uint8_t *reply = client->reply;
    long length = read(client->fd, reply + client->reply_length, REPLY_BYTES - client->reply_length);
    if (must(length, "read") == 0)
        errx(1, "the server hung up");
    client->reply_length += length;
    if (client->reply_length < TCP_READ_REPLY_HEADER_BYTES)
        return false;

    uint8_t expected[] = {0, 0, 0, 0, 0, 3 + 2 * REGISTERS, client->unit, 3, 2 * REGISTERS};
    put_u16(expected, client->transaction);
    if (memcmp(reply, expected, sizeof expected) != 0)
        errx(1, "wrong reply for unit %d: function 0x%02X, then 0x%02X", client->unit, reply[7], reply[8]);
    return client->reply_length == REPLY_BYTES;
}

static void record(int64_t delay_ns) {
    int64_t bucket = delay_ns / BUCKET_NS;
    histogram[bucket < BUCKETS ? bucket : BUCKETS - 1]++;
}

static int64_t p99_ns(int64_t replies) {
    int64_t bucket = 0;
    for (int64_t seen = 0; seen * 100 < replies * 99; bucket++)
        seen += histogram[bucket];
    return bucket * BUCKET_NS;
}

int main(int argc, char **argv) {
    if (argc != 5)
        errx(2, "usage: load PORT CLIENTS UNITS MILLISECONDS");
    uint16_t port = number_argument(argv[1], 1, UINT16_MAX);
    int count = number_argument(argv[2], 1, MAX_CLIENTS);
    int units = number_argument(argv[3], 1, 247);
    int64_t duration_ns = number_argument(argv[4], 1, 3600000) * NS_PER_MS;

    int epoll = must(epoll_create1(0), "epoll_create1");
    for (int i = 0; i < count; i++) {
        clients[i] = (struct client){.fd = connect_loopback(port), .unit = 1 + i % units};
        watch_readable(epoll, clients[i].fd, i);
        send_request(&clients[i]);
    }
    announce_ready();

    int64_t now = now_ns(), start_ns = now + WARM_UP_MS * NS_PER_MS, replies = 0;
    while (now < start_ns + duration_ns) {
        struct epoll_event events[MAX_CLIENTS];
        int ready = must(epoll_wait(epoll, events, MAX_CLIENTS, GIVE_UP_MS), "epoll_wait");
        if (ready == 0)
            errx(1, "no reply for %d ms", GIVE_UP_MS);
        for (int i = 0; i < ready; i++) {
            struct client *client = &clients[events[i].data.u32];
            if (!receive(client))
                continue;
            now = now_ns();
            if (now >= start_ns) {
                record(now - client->sent_ns);
                replies++;
            }
            send_request(client);
        }
    }
    /* A client that is never served would otherwise be missing from the percentile. */
    for (int i = 0; i < count; i++)
        if (clients[i].sent_ns < start_ns)
            errx(1, "client %d got no reply after the warm-up", i + 1);
    printf("%.0f %" PRId64 "\n", (double)replies * NS_PER_S / (now - start_ns), p99_ns(replies));
    return 0;
}

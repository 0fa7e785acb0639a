/* An MQTT 3.1.1 subscriber at QoS 1 that logs each message as
 *     arrived_ns topic payload
 * It ends on SIGTERM or, if LIMIT is not 0, after that many messages.
 */
#include "common.h"

#include <err.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { CONNECT = 0x10, CONNACK = 0x20, PUBLISH = 0x30, PUBACK = 0x40, SUBSCRIBE = 0x82, SUBACK = 0x90 };
enum { QOS_BITS = 0x06, MAX_FILTER_BYTES = 100, BUFFER_BYTES = 1 << 16 };

struct packet {
    uint8_t first_byte;
    const uint8_t *body;
    size_t body_length;
};

static uint8_t inbox[BUFFER_BYTES];
/* An acknowledgement is shorter than its message, so those for one inbox always fit. */
static uint8_t acknowledgements[BUFFER_BYTES];
static size_t acknowledgements_length;
static long messages;

static void subscribe(int broker, const char *filter) {
    /* A clean session with no keep-alive, and a client id of the broker's choice. */
    const uint8_t hello[] = {CONNECT, 12, 0, 4, 'M', 'Q', 'T', 'T', 4, 0x02, 0, 0, 0, 0};
    write_all(broker, hello, sizeof hello);

    size_t length = strlen(filter);
    if (length > MAX_FILTER_BYTES)
        errx(2, "the topic filter is too long");
    uint8_t request[MAX_FILTER_BYTES + 7] = {SUBSCRIBE, length + 5, 0, 1, 0, length};
    memcpy(request + 6, filter, length);
    request[6 + length] = 1;
    write_all(broker, request, length + 7);
}

/* Returns the packet's whole length, or 0 while it is incomplete. */
static size_t parse_packet(const uint8_t *bytes, size_t available, struct packet *packet) {
    size_t body_length = 0;
    for (size_t i = 1; i < available && i <= 4; i++) {
        body_length |= (size_t)(bytes[i] & 0x7F) << (7 * (i - 1));
        if (bytes[i] & 0x80)
            continue;
        *packet = (struct packet){bytes[0], bytes + i + 1, body_length};
        return i + 1 + body_length <= available ? i + 1 + body_length : 0;
    }
    return 0;
}

static void take_message(struct packet packet, int64_t arrived_ns) {
    if ((packet.first_byte & QOS_BITS) != 0x02)
        errx(1, "a message was not published at QoS 1");
    int topic_length = get_u16(packet.body);
    const uint8_t *id = packet.body + 2 + topic_length;
    int payload_length = (int)packet.body_length - topic_length - 4;
    if (payload_length < 0)
        errx(1, "a message is shorter than its topic");
    printf("%" PRId64 " %.*s %.*s\n", arrived_ns, topic_length, (const char *)packet.body + 2, payload_length,
           (const char *)id + 2);
    messages++;

    const uint8_t acknowledgement[] = {PUBACK, 2, id[0], id[1]};
    memcpy(acknowledgements + acknowledgements_length, acknowledgement, sizeof acknowledgement);
    acknowledgements_length += sizeof acknowledgement;
}

static void take_packet(struct packet packet, int64_t arrived_ns) {
    if ((packet.first_byte & 0xF0) == PUBLISH)
        take_message(packet, arrived_ns);
    else if (packet.first_byte == SUBACK && packet.body[2] == 1)
        announce_ready();
    else if (packet.first_byte != CONNACK || packet.body[1] != 0)
        errx(1, "the broker refused, with packet 0x%02X", packet.first_byte);
}

int main(int argc, char **argv) {
    if (argc != 4)
        errx(2, "usage: subscriber PORT FILTER LIMIT");
    long limit = number_argument(argv[3], 0, INT32_MAX);
    int broker = connect_loopback(number_argument(argv[1], 1, UINT16_MAX));
    struct pollfd waits[] = {{.fd = broker, .events = POLLIN}, {.fd = stop_signal_fd(), .events = POLLIN}};
    subscribe(broker, argv[2]);

    size_t held = 0;
    while (limit == 0 || messages < limit) {
        must(poll(waits, 2, -1), "poll");
        if (waits[1].revents)
            break;
        long length = must(read(broker, inbox + held, sizeof inbox - held), "read");
        int64_t arrived_ns = now_ns();
        if (length == 0)
            errx(1, "the broker hung up, or sent a packet of over %d bytes", BUFFER_BYTES);
        held += length;

        struct packet packet;
        size_t used = 0, packet_length;
        while ((packet_length = parse_packet(inbox + used, held - used, &packet)) > 0) {
            take_packet(packet, arrived_ns);
            used += packet_length;
        }
        held -= used;
        memmove(inbox, inbox + used, held);
        write_all(broker, acknowledgements, acknowledgements_length);
        acknowledgements_length = 0;
    }
    return 0;
}

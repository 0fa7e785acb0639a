/* A BMS that writes one block of 16 registers to a PCS on a pty, about ten times a second.
 * A write is handed over whole, as at its last byte. Each is logged as
 *     written_ns acknowledged_after_ns
 * where a missing or wrong acknowledgement counts as the whole GIVE_UP_MS.
 */
#include "common.h"

#include <err.h>
#include <inttypes.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { BLOCK_REGISTERS = 16, HEADER_BYTES = 7, ACKNOWLEDGEMENT_BYTES = 8, GIVE_UP_MS = 1000 };
/* Covers both frames' wire time at 9600 baud, and does not keep step with the polls or the scrapes. */
enum { PAUSE_MS = 97 };

static size_t build_write(uint8_t *frame, unsigned turn) {
    const uint8_t header[HEADER_BYTES] = {1, 0x10, 0, 0, 0, BLOCK_REGISTERS, 2 * BLOCK_REGISTERS};
    const uint16_t block[BLOCK_REGISTERS] = {0xBBBB, 1000, 1000, 650,  350, 650, 7680, 100 + turn % 50,
                                             660,    640,  3330, 3310, 290, 270, 750,  750};
    memcpy(frame, header, sizeof header);
    for (int i = 0; i < BLOCK_REGISTERS; i++)
        put_u16(frame + HEADER_BYTES + 2 * i, block[i]);
    return append_crc(frame, HEADER_BYTES + 2 * BLOCK_REGISTERS);
}

static bool readable_within(int fd, int milliseconds) {
    struct pollfd wait = {.fd = fd, .events = POLLIN};
    return must(poll(&wait, 1, milliseconds), "poll") > 0;
}

static bool acknowledged(int pty, const uint8_t *frame) {
    uint8_t reply[256];
    size_t length = 0;
    while (length < ACKNOWLEDGEMENT_BYTES && readable_within(pty, GIVE_UP_MS))
        length += must(read(pty, reply + length, sizeof reply - length), "read");
    return length == ACKNOWLEDGEMENT_BYTES && memcmp(reply, frame, 6) == 0 && crc_matches(reply, length);
}

int main(int argc, char **argv) {
    if (argc != 2)
        errx(2, "usage: bms LINK");
    int pty = open_pty(argv[1]), stop = stop_signal_fd();
    announce_ready();

    for (unsigned turn = 0; !readable_within(stop, PAUSE_MS); turn++) {
        uint8_t frame[HEADER_BYTES + 2 * BLOCK_REGISTERS + 2];
        /* A late acknowledgement must not pass for the next one. */
        while (readable_within(pty, 0))
            must(read(pty, frame, sizeof frame), "read");
        size_t length = build_write(frame, turn);
        int64_t written_ns = now_ns();
        write_all(pty, frame, length);
        int64_t delay_ns = acknowledged(pty, frame) ? now_ns() - written_ns : GIVE_UP_MS * NS_PER_MS;
        printf("%" PRId64 " %" PRId64 "\n", written_ns, delay_ns);
    }
    return 0;
}

/* Simulated Tower packs or OMARA modules, one on each pty, with the timing of an 8N1 line.
 *
 * A pty has no baud rate, so each answer is held back until its last byte would have left the wire.
 * Baud 0 answers at once. Each request is logged as
 *     device function address count answered_ok stamp requested_ns finished_ns silence_before_ns
 */
#include "common.h"
#include "registers.h"

#include <err.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <sys/epoll.h>
#include <sys/timerfd.h>
#include <unistd.h>

enum { MAX_LINES = 2000, REQUEST_BYTES = 8, BITS_PER_CHARACTER = 10, EVENT_BATCH = 64 };
enum { PTY_EVENT, TIMER_EVENT, STOP_EVENT, EVENT_KINDS };

struct line {
    int pty, timer;
    struct device device;
    uint8_t received[MAX_FRAME_BYTES], answer[MAX_FRAME_BYTES];
    size_t received_length, answer_length;
    struct request request;
    int64_t requested_ns, silence_before_ns, busy_until_ns;
};

static struct line lines[MAX_LINES];
static double character_ns;

static void log_request(const struct line *line, bool answered_ok) {
    printf("%d %d %d %d %d %d %" PRId64 " %" PRId64 " %" PRId64 "\n", line->device.number,
           line->request.function, line->request.address, line->request.count, answered_ok,
           line->device.stamp, line->requested_ns, line->busy_until_ns, line->silence_before_ns);
}

static void send_answer(struct line *line) {
    /* Read the clock first: the write may hand this core to the reader. */
    line->busy_until_ns = now_ns();
    write_all(line->pty, line->answer, line->answer_length);
    log_request(line, line->answer[1] == line->request.function);
}

static void schedule_answer(struct line *line) {
    double characters = REQUEST_BYTES + 3.5 + line->answer_length;
    line->busy_until_ns = line->requested_ns + (int64_t)(characters * character_ns);
    struct itimerspec due = {.it_value = {line->busy_until_ns / NS_PER_S, line->busy_until_ns % NS_PER_S}};
    must(timerfd_settime(line->timer, TFD_TIMER_ABSTIME, &due, NULL), "timerfd_settime");
}

static void receive(struct line *line) {
    if (line->received_length == 0) {
        line->requested_ns = now_ns();
        /* Negative when the master talks over an answer, which is then lost. */
        line->silence_before_ns = line->requested_ns - line->busy_until_ns;
    }
    size_t room = sizeof line->received - line->received_length;
    line->received_length += must(read(line->pty, line->received + line->received_length, room), "read");
    if (line->received_length < REQUEST_BYTES)
        return;

    const uint8_t *frame = line->received;
    bool valid = line->received_length == REQUEST_BYTES && frame[0] == 1 && crc_matches(frame, REQUEST_BYTES);
    line->received_length = 0;
    line->request = (struct request){frame[1], get_u16(frame + 2), get_u16(frame + 4)};
    if (!valid) {
        log_request(line, false);
        return;
    }
    line->answer_length = build_answer(&line->device, line->request, line->answer);
    if (character_ns > 0)
        schedule_answer(line);
    else
        send_answer(line);
}

static void timer_fired(struct line *line) {
    uint64_t expirations;
    /* The read fails if a newer request has set the timer again. */
    if (read(line->timer, &expirations, sizeof expirations) > 0)
        send_answer(line);
}

int main(int argc, char **argv) {
    if (argc != 5)
        errx(2, "usage: devices LINK_PREFIX COUNT BAUD OMARA_BLOCKS (0 blocks: Tower packs)");
    int count = number_argument(argv[2], 1, MAX_LINES);
    long baud = number_argument(argv[3], 0, 1000000);
    int omara_blocks = number_argument(argv[4], 0, 65);
    character_ns = baud > 0 ? (double)BITS_PER_CHARACTER * NS_PER_S / baud : 0;

    int epoll = must(epoll_create1(0), "epoll_create1");
    watch_readable(epoll, stop_signal_fd(), STOP_EVENT);
    for (int i = 0; i < count; i++) {
        char link[PATH_MAX];
        snprintf(link, sizeof link, "%s-%d", argv[1], i + 1);
        lines[i].device = (struct device){.number = i + 1, .omara_blocks = omara_blocks};
        lines[i].pty = open_pty(link);
        lines[i].timer = must(timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK), "timerfd_create");
        watch_readable(epoll, lines[i].pty, i * EVENT_KINDS + PTY_EVENT);
        watch_readable(epoll, lines[i].timer, i * EVENT_KINDS + TIMER_EVENT);
    }
    announce_ready();

    for (;;) {
        struct epoll_event events[EVENT_BATCH];
        int ready = must(epoll_wait(epoll, events, EVENT_BATCH, -1), "epoll_wait");
        for (int i = 0; i < ready; i++) {
            struct line *line = &lines[events[i].data.u32 / EVENT_KINDS];
            switch (events[i].data.u32 % EVENT_KINDS) {
            case PTY_EVENT:
                receive(line);
                break;
            case TIMER_EVENT:
                timer_fired(line);
                break;
            default:
                return 0;
            }
        }
    }
}

/* What the benchmark's C programs share. Any failure ends the program with a message. */
#ifndef COMMON_H
#define COMMON_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define NS_PER_MS INT64_C(1000000)
#define NS_PER_S INT64_C(1000000000)
#define TCP_READ_REQUEST_BYTES 12
#define TCP_READ_REPLY_HEADER_BYTES 9

/* CLOCK_MONOTONIC, so that times from different processes can be subtracted. */
int64_t now_ns(void);
/* Returns a system call's result unless it is negative. */
long must(long result, const char *what);
long number_argument(const char *text, long min, long max);

/* Tells the harness that set-up is over, and keeps stdout in memory so that logging costs no I/O. */
void announce_ready(void);
/* Becomes readable on SIGTERM or SIGINT, which no longer end the process. */
int stop_signal_fd(void);
void watch_readable(int epoll, int fd, uint32_t token);
void write_all(int fd, const uint8_t *bytes, size_t length);

int listen_loopback(uint16_t port);
int connect_loopback(uint16_t port);
void set_nodelay(int socket_fd);
/* Returns the master side of a raw pty, whose other side `link` then names. */
int open_pty(const char *link);

uint16_t get_u16(const uint8_t *bytes);
void put_u16(uint8_t *bytes, uint16_t value);
/* Returns the frame's new length. */
size_t append_crc(uint8_t *frame, size_t length);
bool crc_matches(const uint8_t *frame, size_t length);

#endif

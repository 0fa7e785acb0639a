#include "common.h"

#include <arpa/inet.h>
#include <err.h>
#include <netinet/tcp.h>
#include <pty.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <sys/signalfd.h>
#include <time.h>
#include <unistd.h>

int64_t now_ns(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * NS_PER_S + now.tv_nsec;
}

long must(long result, const char *what) {
    if (result < 0)
        err(1, "%s", what);
    return result;
}

long number_argument(const char *text, long min, long max) {
    char *end;
    long value = strtol(text, &end, 10);
    if (end == text || *end != '\0' || value < min || value > max)
        errx(2, "'%s' is not a number from %ld to %ld", text, min, max);
    return value;
}

void announce_ready(void) {
    static char log_buffer[128 << 20]; /* Only the pages that get used take memory. */
    setvbuf(stdout, log_buffer, _IOFBF, sizeof log_buffer);
    fputs("ready\n", stderr);
}

int stop_signal_fd(void) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    must(sigprocmask(SIG_BLOCK, &signals, NULL), "sigprocmask");
    return must(signalfd(-1, &signals, 0), "signalfd");
}

void watch_readable(int epoll, int fd, uint32_t token) {
    struct epoll_event event = {.events = EPOLLIN, .data = {.u32 = token}};
    must(epoll_ctl(epoll, EPOLL_CTL_ADD, fd, &event), "epoll_ctl");
}

void write_all(int fd, const uint8_t *bytes, size_t length) {
    for (size_t written = 0; written < length;)
        written += must(write(fd, bytes + written, length - written), "write");
}

static struct sockaddr_in loopback(uint16_t port) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port)};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    return address;
}

int listen_loopback(uint16_t port) {
    struct sockaddr_in address = loopback(port);
    int fd = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    must(bind(fd, (struct sockaddr *)&address, sizeof address), "bind");
    must(listen(fd, SOMAXCONN), "listen");
    return fd;
}

int connect_loopback(uint16_t port) {
    struct sockaddr_in address = loopback(port);
    int fd = must(socket(AF_INET, SOCK_STREAM, 0), "socket");
    must(connect(fd, (struct sockaddr *)&address, sizeof address), "connect");
    set_nodelay(fd);
    return fd;
}

void set_nodelay(int socket_fd) {
    int on = 1;
    must(setsockopt(socket_fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on), "TCP_NODELAY");
}

int open_pty(const char *link) {
    int master, slave;
    struct termios settings;
    /* The slave side stays open: without that, the master reports a hang-up until someone opens it. */
    must(openpty(&master, &slave, NULL, NULL, NULL), "openpty");
    must(tcgetattr(slave, &settings), "tcgetattr");
    cfmakeraw(&settings);
    must(tcsetattr(slave, TCSANOW, &settings), "tcsetattr");
    must(symlink(ptsname(master), link), link);
    return master;
}

uint16_t get_u16(const uint8_t *bytes) {
    return bytes[0] << 8 | bytes[1];
}

void put_u16(uint8_t *bytes, uint16_t value) {
    bytes[0] = value >> 8;
    bytes[1] = value & 0xFF;
}

static uint16_t crc16(const uint8_t *bytes, size_t length) {
    uint16_t crc = 0xFFFF;
    for (size_t i = 0; i < length; i++) {
        crc ^= bytes[i];
        for (int bit = 0; bit < 8; bit++)
            crc = (crc >> 1) ^ ((crc & 1) ? 0xA001 : 0);
    }
    return crc;
}

size_t append_crc(uint8_t *frame, size_t length) {
    uint16_t crc = crc16(frame, length);
    frame[length] = crc & 0xFF;
    frame[length + 1] = crc >> 8;
    return length + 2;
}

bool crc_matches(const uint8_t *frame, size_t length) {
    return crc16(frame, length) == 0;
}

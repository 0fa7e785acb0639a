/* What the simulated devices hold, written from the makers' documents and not from the gateway's code. */
#ifndef REGISTERS_H
#define REGISTERS_H

#include <stddef.h>
#include <stdint.h>

#define MAX_FRAME_BYTES 256

struct device {
    int number;
    int omara_blocks; /* On each channel; 0 makes the device a Tower pack. */
    uint16_t stamp;   /* Counts a pack's analog reads, and is served as its remaining capacity. */
};

struct request {
    uint8_t function;
    uint16_t address;
    uint16_t count;
};

/* Builds the whole answer, or exception, in `frame` and returns its length. */
size_t build_answer(struct device *device, struct request request, uint8_t *frame);

#endif

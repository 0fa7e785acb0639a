#include "registers.h"

#include "common.h"

#include <stdio.h>
#include <string.h>

enum { READ_COILS = 1, READ_HOLDING = 3, READ_INPUT = 4 };
enum { ILLEGAL_FUNCTION = -1, ILLEGAL_ADDRESS = -2, ILLEGAL_VALUE = -3 };
enum { TOWER_COILS = 52, TOWER_ANALOG = 30, TOWER_ID_START = 1000, TOWER_ID_REGISTERS = 12 };
enum { TOWER_FIRST_CELL = 9, TOWER_CELLS = 20, STAMP_MODULUS = 60000 };
enum { OMARA_CHANNEL_BLOCKS = 65, OMARA_MAX_BLOCKS_PER_REQUEST = 64 };
enum { OMARA_TEMPERATURES, OMARA_VOLTAGES, OMARA_ALARMS, OMARA_SYSTEM, OMARA_SETTINGS = 0x15 };

static bool within(struct request request, int first, int count) {
    return request.address >= first && request.address + request.count <= first + count;
}

static int copy_registers(const uint16_t *registers, int count, uint8_t *data) {
    for (int i = 0; i < count; i++)
        put_u16(data + 2 * i, registers[i]);
    return 2 * count;
}

/* The voltages and the current move at every read, so that no reading equals the one before. */
static int tower_analog(struct device *pack, struct request request, uint8_t *data) {
    pack->stamp = (pack->stamp + 1) % STAMP_MODULUS;
    uint16_t registers[TOWER_ANALOG] = {0, TOWER_CELLS, 90, pack->stamp, 97, 0, 29, 28, 31};
    int millivolts = 0;
    for (int cell = 0; cell < TOWER_CELLS; cell++) {
        registers[TOWER_FIRST_CELL + cell] = 3320 + (pack->number + pack->stamp + 7 * cell) % 13;
        millivolts += registers[TOWER_FIRST_CELL + cell];
    }
    registers[0] = millivolts / 10;
    registers[5] = 500 + pack->stamp % 37;
    registers[29] = 30;
    return copy_registers(registers + request.address, request.count, data);
}

/* Like omara_read, returns the number of data bytes, or an exception code negated. */
static int tower_read(struct device *pack, struct request request, uint8_t *data) {
    if (request.function == READ_COILS) {
        if (!within(request, 0, TOWER_COILS))
            return ILLEGAL_ADDRESS;
        int length = (request.count + 7) / 8;
        memset(data, 0, length);
        return length;
    }
    if (request.function != READ_HOLDING)
        return ILLEGAL_FUNCTION;
    if (within(request, 0, TOWER_ANALOG))
        return tower_analog(pack, request, data);
    if (!within(request, TOWER_ID_START, TOWER_ID_REGISTERS))
        return ILLEGAL_ADDRESS;
    char id[32];
    snprintf(id, sizeof id, "BT106002004TTNY2002%05d", pack->number);
    memcpy(data, id + 2 * (request.address - TOWER_ID_START), 2 * request.count);
    return 2 * request.count;
}

static int omara_read(const struct device *module, struct request request, uint8_t *data) {
    if (request.function != READ_HOLDING && request.function != READ_INPUT)
        return ILLEGAL_FUNCTION;
    int page = request.address >> 8, offset = request.address & 0xFF, blocks = module->omara_blocks;
    if (within(request, OMARA_SYSTEM << 8, 8)) {
        const uint16_t totals[8] = {135 * blocks, 135 * blocks, 1200, 1100, 0, 2048, 2048, 10};
        return copy_registers(totals + offset, request.count, data);
    }
    if (within(request, OMARA_SETTINGS << 8, 16)) {
        const uint16_t settings[16] = {1, 9600, 0, blocks, blocks};
        return copy_registers(settings + offset, request.count, data);
    }
    bool in_one_channel = within(request, page << 8, OMARA_CHANNEL_BLOCKS) ||
                          within(request, (page << 8) + OMARA_CHANNEL_BLOCKS, OMARA_CHANNEL_BLOCKS);
    if (page > OMARA_ALARMS || !in_one_channel)
        return ILLEGAL_ADDRESS;
    if (request.count > OMARA_MAX_BLOCKS_PER_REQUEST)
        return ILLEGAL_VALUE;
    const uint16_t per_block[] = {[OMARA_TEMPERATURES] = 251, [OMARA_VOLTAGES] = 1350, [OMARA_ALARMS] = 0};
    for (int i = 0; i < request.count; i++)
        put_u16(data + 2 * i, per_block[page]);
    return 2 * request.count;
}

size_t build_answer(struct device *device, struct request request, uint8_t *frame) {
    int result = ILLEGAL_VALUE;
    if (request.count > 0 && device->omara_blocks > 0)
        result = omara_read(device, request, frame + 3);
    else if (request.count > 0)
        result = tower_read(device, request, frame + 3);
    frame[0] = 1;
    frame[1] = result < 0 ? request.function | 0x80 : request.function;
    frame[2] = result < 0 ? -result : result;
    return append_crc(frame, result < 0 ? 3 : 3 + result);
}

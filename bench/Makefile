# Builds the benchmark's C programs. `run` calls this.
OUT = ../target/bench/bin
CFLAGS = -std=gnu11 -D_GNU_SOURCE -O2 -Wall -Wextra -Werror
PROGRAMS = awake bms devices libmodbus_server load responder subscriber
vpath %.c tools peers

all: $(addprefix $(OUT)/,$(PROGRAMS))

$(OUT)/devices: tools/registers.c tools/registers.h
$(OUT)/libmodbus_server: LDLIBS = $(shell pkg-config --cflags --libs libmodbus)

$(OUT)/%: %.c tools/common.c tools/common.h Makefile
	mkdir -p $(OUT)
	$(CC) $(CFLAGS) -o $@ $(filter %.c,$^) $(LDLIBS)

.PHONY: all

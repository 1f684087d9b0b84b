# A soft sensor on a serial line, around a folder from `embedsysid export --to c`.
#
#   make EXPORT=DIR          firmware for the Cortex-M4 of an MPS2 AN386 board, in build/firmware.elf
#   make EXPORT=DIR run      that firmware under QEMU, with its UART on 127.0.0.1:PORT
#   make EXPORT=DIR host     the same program for this PC, on standard input and output, in build/host
#
# CHECKSUM=1 puts a checksum on every line, in both directions.
BUILD ?= build
CHECKSUM ?= 0
PORT ?= 5555
NAME = $(patsubst $(EXPORT)/%-c.sha256,%,$(wildcard $(EXPORT)/*-c.sha256))
SOURCES = main.c decimal.c $(filter-out %/$(NAME)_test.c,$(wildcard $(EXPORT)/$(NAME)*.c))
FLAGS = -std=c99 -O2 -pedantic -Wall -Wextra -Wconversion -Wdouble-promotion $(CFLAGS) \
        -I$(EXPORT) -DNAME=$(NAME) -DCHECKSUM=$(CHECKSUM)
CORTEX_M4 = -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16

firmware: $(BUILD)
	arm-none-eabi-gcc $(FLAGS) $(CORTEX_M4) --specs=nano.specs -nostartfiles -T mps2.ld \
	    $(SOURCES) board_mps2.c -o $(BUILD)/firmware.elf

run: firmware
	qemu-system-arm -machine mps2-an386 -display none -monitor none -kernel $(BUILD)/firmware.elf \
	    -serial tcp:127.0.0.1:$(PORT),server=on,wait=off,nodelay=on

host: $(BUILD)
	$(CC) $(FLAGS) $(SOURCES) board_host.c -o $(BUILD)/host

firmware host: check

check:
	$(if $(NAME),,$(error give EXPORT=DIR, a folder that embedsysid export --to c has written))

$(BUILD):
	mkdir -p $@

clean:
	$(RM) -r build

.PHONY: firmware run host check clean

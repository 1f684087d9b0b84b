# Builds the library by itself. For a controller, set CC, AR and CFLAGS; for double precision, DOUBLE=1.
# Compile your own files with the same -DESI_DOUBLE.
DOUBLE ?= 0
BUILD ?= build/$(if $(filter 1,$(DOUBLE)),double,float)
CFLAGS ?= -O2
WARNINGS = -pedantic -Wall -Wextra -Wconversion -Wdouble-promotion
OBJECTS = $(patsubst src/%.c,$(BUILD)/%.o,$(wildcard src/*.c))

$(BUILD)/libesi.a: $(OBJECTS)
	$(RM) $@
	$(AR) rcs $@ $^

$(BUILD)/%.o: src/%.c $(wildcard src/*.h)
	@mkdir -p $(BUILD)
	$(CC) -std=c99 $(WARNINGS) -DESI_DOUBLE=$(DOUBLE) $(CPPFLAGS) $(CFLAGS) -c $< -o $@

clean:
	$(RM) -r build

.PHONY: clean

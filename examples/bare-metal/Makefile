# Prunes an int8 TFLite model, compiles it for a microcontroller, boots it under qemu, and compares it with LiteRT.
#
#   make                   all three cores
#   make CORE=cortex-m4    only that one

SPC ?= spc
PYTHON ?= python3
CORES := rv32imc cortex-m4 zve32x
MODEL := ../../fixtures/stripes.tflite
SAMPLES := ../../fixtures/stripes-samples.npz
IMAGES := ../../fixtures/stripes-images.raw

.PHONY: check clean
.DELETE_ON_ERROR:

check: build/pruned.tflite

clean:
	rm -rf build

build/pruned.tflite: $(MODEL) $(SAMPLES)
	mkdir -p build
	$(SPC) prune --nm 2:4 --calibration $(SAMPLES) $< -o $@

ifndef CORE
check:
	for core in $(CORES); do $(MAKE) CORE=$$core || exit; done
else

ifeq ($(CORE),cortex-m4)
TARGET := --target mcu
CC := arm-none-eabi-gcc -mcpu=cortex-m4
BOARD := arm.S -Wl,--defsym=FLASH_START=0,--defsym=RAM_START=0x20000000
QEMU := qemu-system-arm -machine mps2-an386
else ifeq ($(CORE),rv32imc)
TARGET := --target mcu
CC := riscv64-unknown-elf-gcc -march=rv32imc -mabi=ilp32
QEMU := qemu-system-riscv32 -machine virt -bios none -cpu rv32,f=false,d=false
else ifeq ($(CORE),zve32x)
TARGET := --target rvv --cpu zve32x
# spc.mk has the -march and the -mabi.
CC := riscv64-unknown-elf-gcc
QEMU := qemu-system-riscv32 -machine virt -bios none -cpu rv32,v=true,vlen=128,elen=32,vext_spec=v1.0
else
$(error CORE must be one of $(CORES))
endif
BOARD ?= riscv.S -Wl,--defsym=FLASH_START=0x80000000,--defsym=RAM_START=0x80100000

OUT := build/$(CORE)
CFLAGS := -O2 -Wall -Wextra -ffreestanding -nostdlib -DIMAGES='"$(IMAGES)"'

check: $(OUT)/scores.txt
	$(PYTHON) ask_litert.py build/pruned.tflite $(IMAGES) $<

# The manifest is the stamp of the whole folder.
$(OUT)/model/manifest.json: build/pruned.tflite
	$(SPC) compile --whole-model $(TARGET) --max-ram 8K $< -o $(@D)

$(OUT)/model/spc.mk: $(OUT)/model/manifest.json ;

ifneq ($(MAKECMDGOALS),clean)
include $(OUT)/model/spc.mk
endif

$(OUT)/firmware.elf: main.c board.c board.h $(firstword $(BOARD)) link.ld $(IMAGES) $(OUT)/model/manifest.json
	$(CC) $(CFLAGS) $(SPC_CFLAGS) $(BOARD) -T link.ld main.c board.c $(SPC_SOURCES) -o $@

$(OUT)/scores.txt: $(OUT)/firmware.elf
	$(QEMU) -display none -serial none -monitor none -kernel $< \
		-chardev file,id=printed,path=$@ -semihosting-config enable=on,chardev=printed

endif

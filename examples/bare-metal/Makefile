# Runs the network of ../cnn on a 32-bit RISC-V board with no operating system and no libc, under qemu.

SPC ?= spc
PYTHON ?= python3
CC := riscv64-linux-gnu-gcc
SPC_MARCH := rv32gcv
CFLAGS := -O2 -Wall -Wextra -mabi=ilp32d -mcmodel=medany -ffreestanding -fno-pie
# start.S sets no global pointer, which relaxed code would need.
LDFLAGS := -static -nostdlib -Wl,--no-relax,--build-id=none -T link.ld
QEMU := qemu-system-riscv32 -machine virt -cpu rv32,v=true,vlen=128,vext_spec=v1.0 -bios none \
	-nodefaults -display none -serial stdio

.PHONY: check clean
.DELETE_ON_ERROR:

check: build/scores.txt
	$(PYTHON) ../cnn/check.py build $<

clean:
	rm -rf build

build/model.onnx: ../cnn/make_model.py
	$(PYTHON) $< build

build/model/manifest.json: build/model.onnx
	$(SPC) compile --whole-model --nm 2:4 --calibration build/calibration.npz --target rvv $< \
		--save-weights build/pruned.onnx -o $(@D)

build/model/spc.mk: build/model/manifest.json ;

ifneq ($(MAKECMDGOALS),clean)
include build/model/spc.mk
endif

build/firmware.elf: start.S main.c link.ld build/model/manifest.json
	$(CC) $(CFLAGS) $(SPC_CFLAGS) $(LDFLAGS) start.S main.c $(SPC_SOURCES) -o $@

build/scores.txt: build/firmware.elf
	$(QEMU) -kernel $< < /dev/null > $@

# Makes a small network, prunes and compiles it, runs it, and compares the result with ONNX Runtime's.
#
#   make                 RVV, under qemu
#   make TARGET=mse      the emulated matrix engine, under qemu
#   make TARGET=c        this machine

TARGET := rvv
SPC ?= spc
PYTHON ?= python3
CFLAGS := -O2 -Wall -Wextra

ifneq ($(TARGET),c)
CC := riscv64-linux-gnu-gcc
LDFLAGS := -static
endif
RUN_rvv := qemu-riscv64 -cpu rv64,v=true,vlen=256,vext_spec=v1.0
RUN_mse := qemu-riscv64

OUT := build/$(TARGET)
MODEL := $(OUT)/model

.PHONY: check clean
.DELETE_ON_ERROR:

check: $(OUT)/scores.txt
	$(PYTHON) check.py build $<

clean:
	rm -rf build

build/model.onnx: make_model.py
	$(PYTHON) $< build

build/pruned.onnx: build/model.onnx
	$(SPC) prune --nm 2:4 --calibration build/calibration.npz $< -o $@ --depfile build/pruned.d

# The manifest is the stamp of the whole folder.
$(MODEL)/manifest.json: build/pruned.onnx
	$(SPC) compile --whole-model --target $(TARGET) $< -o $(MODEL)
	$(SPC) verify $(MODEL) $<

$(MODEL)/spc.mk: $(MODEL)/manifest.json ;

ifneq ($(MAKECMDGOALS),clean)
include $(MODEL)/spc.mk
-include build/pruned.d
endif

$(OUT)/app: main.c $(MODEL)/manifest.json
	$(CC) $(CFLAGS) $(SPC_CFLAGS) $(LDFLAGS) main.c $(SPC_SOURCES) $(SPC_EMULATOR) -o $@

$(OUT)/scores.txt: $(OUT)/app
	$(RUN_$(TARGET)) $< < build/images.raw > $@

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
KERNELS := $(OUT)/kernels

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

# The manifest is the stamp. Other files change only if their contents do, so only those layers are built again.
$(KERNELS)/manifest.json: build/pruned.onnx
	$(SPC) compile --target $(TARGET) $< -o $(KERNELS)
	$(SPC) verify $(KERNELS) $<

$(KERNELS)/spc.mk: $(KERNELS)/manifest.json ;

ifneq ($(MAKECMDGOALS),clean)
include $(KERNELS)/spc.mk
-include build/pruned.d $(OUT)/*.d
endif

SOURCES := main.c $(SPC_SOURCES) $(SPC_EMULATOR)
vpath %.S $(KERNELS)
vpath %.c $(KERNELS)

$(OUT)/%.o: %.S
	$(CC) $(SPC_CFLAGS) -MMD -MP -c $< -o $@

$(OUT)/%.o: %.c
	$(CC) $(CFLAGS) $(SPC_CFLAGS) -MMD -MP -c $< -o $@

$(OUT)/app: $(patsubst %,$(OUT)/%.o,$(basename $(notdir $(SOURCES))))
	$(CC) $(LDFLAGS) $^ -o $@

$(OUT)/scores.txt: $(OUT)/app
	$(RUN_$(TARGET)) $< < build/images.raw > $@

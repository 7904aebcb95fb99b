/* qemu's `virt` board starts at the bottom of its RAM. The first megabyte stands in for flash. */
MEMORY {
    FLASH (rx) : ORIGIN = 0x80000000, LENGTH = 1M
    RAM (rw) : ORIGIN = 0x80100000, LENGTH = 512K
}

/* The model takes under 4 KiB of it. */
STACK_BYTES = 8K;

ENTRY(_start)

SECTIONS {
    .text : { *(.text.start) *(.text*) } > FLASH
    .rodata : { *(.rodata* .srodata*) } > FLASH
    .data : { *(.data* .sdata*) } > RAM
    .bss : ALIGN(4) {
        bss_start = .;
        *(.bss* .sbss*)
        . = ALIGN(16);
        bss_end = .;
        . += STACK_BYTES;
        stack_top = .;
    } > RAM
}

ASSERT(SIZEOF(.data) == 0, "start.S copies no initialised data from flash")

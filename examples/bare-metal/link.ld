/* A small microcontroller. The Makefile says where each board has its two memories. */
MEMORY {
    FLASH (rx) : ORIGIN = FLASH_START, LENGTH = 64K
    RAM (rw) : ORIGIN = RAM_START, LENGTH = 16K
}

STACK_BYTES = 4K;

ENTRY(reset)

SECTIONS {
    .text : { KEEP(*(.start)) *(.text*) } > FLASH
    .rodata : { *(.rodata* .srodata*) } > FLASH
    .data : { *(.data* .sdata*) } > RAM
    .bss : {
        bss_start = .;
        *(.bss* .sbss*)
        . = ALIGN(16);
        bss_end = .;
        . += STACK_BYTES;
        stack_top = .;
    } > RAM
}

ASSERT(SIZEOF(.data) == 0, "board.c copies no initialised data from flash")

/* Prints the scores of each image in flash on the serial port of qemu's `virt` board. */
#include <stdint.h>

#include "spc.h"

enum { PIXELS = 3 * 16 * 16, CLASSES = 8, MILLION = 1000000 };
/* A 16550 serial port, and the device that stops qemu. */
enum { UART = 0x10000000, UART_STATUS = 5, UART_READY = 0x20 };
enum { FINISHER = 0x100000, FINISHER_PASS = 0x5555, FINISHER_FAIL = 0x3333 };

/* In start.S. */
extern const float images[], images_end[];

/* start.S calls it with the result of `main`, which becomes qemu's exit status. */
void power_off(int status)
{
    for (;;)
        *(volatile uint32_t *)FINISHER = status ? status << 16 | FINISHER_FAIL : FINISHER_PASS;
}

static void print_character(char character)
{
    volatile uint8_t *uart = (volatile uint8_t *)UART;
    while (!(uart[UART_STATUS] & UART_READY))
        continue;
    uart[0] = character;
}

static void print_digits(uint32_t number)
{
    if (number >= 10)
        print_digits(number / 10);
    print_character('0' + number % 10);
}

/* In millionths, as -123456e-6. */
static void print_score(float score)
{
    if (score < 0)
        print_character('-');
    print_digits((score < 0 ? -score : score) * MILLION);
    for (const char *unit = "e-6"; *unit; unit++)
        print_character(*unit);
}

int main(void)
{
    static _Alignas(64) char arena[SPC_MODEL_ARENA];
    float scores[CLASSES];
    for (const float *image = images; image < images_end; image += PIXELS) {
        if (spc_model(image, scores, arena) != 0)
            return 1;
        for (int at = 0; at < CLASSES; at++) {
            print_score(scores[at]);
            print_character(at + 1 < CLASSES ? ' ' : '\n');
        }
    }
    return 0;
}

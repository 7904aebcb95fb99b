/* Prints the model's scores for each of the test images in flash. */
#include <stdint.h>

#include "board.h"
#include "spc.h"

enum { PIXELS = 16 * 16, CLASSES = 8 };

/* These are int8 already. A sensor's reading x would become x / scale + zero_point, as spc_model_inputs[0] has them. */
extern const int8_t images[], images_end[];
__asm__(".pushsection .rodata\n"
        "images: .incbin \"" IMAGES "\"\n"
        "images_end:\n"
        ".popsection");

static void print_number(int number)
{
    if (number < 0) {
        print("-");
        number = -number;
    }
    if (number >= 10)
        print_number(number / 10);
    print((char[]){'0' + number % 10, 0});
}

int main(void)
{
    static _Alignas(64) char arena[SPC_MODEL_ARENA];
    int8_t scores[CLASSES];
    for (const int8_t *image = images; image < images_end; image += PIXELS) {
        if (spc_model(image, scores, arena) != 0)
            return 1;
        for (int at = 0; at < CLASSES; at++) {
            print_number(scores[at]);
            print(at + 1 < CLASSES ? " " : "\n");
        }
    }
    return 0;
}

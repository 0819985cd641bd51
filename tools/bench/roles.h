/* What every benchmark program does: say when it is ready, and answer each line on its input with its count. */
#include <stdio.h>

static inline int report_until_end(unsigned long (*count)(void))
{
    fputs("listening\n", stderr);
    for (char line[16]; fgets(line, sizeof line, stdin);) {
        printf("%lu\n", count());
        fflush(stdout);
    }
    return 0;
}

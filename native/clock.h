#include <stdint.h>
#include <time.h>

#define SECOND INT64_C(1000000000)

static inline int64_t to_ns(struct timespec time)
{
    return time.tv_sec * SECOND + time.tv_nsec;
}

static inline int64_t read_clock(clockid_t clock)
{
    struct timespec time;
    clock_gettime(clock, &time);
    return to_ns(time);
}

/* CLOCK_TAI minus CLOCK_REALTIME: whole seconds. */
static inline int64_t leap_ns(void)
{
    return (read_clock(CLOCK_TAI) - read_clock(CLOCK_REALTIME) + SECOND / 2) / SECOND * SECOND;
}

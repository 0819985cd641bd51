/* The floor: prebuilt telegrams and sendmmsg, or recvmmsg and nothing else.
 *
 *   bare send|receive STREAMS SIZE CYCLE_US OWN PEER
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../../native/clock.h"
#include "roles.h"

#define SPIN_NS 100000
#define MOST 1024

static int streams, size, cycle_us, fd;
static _Atomic unsigned long done;
static struct mmsghdr messages[MOST];
static struct iovec parts[MOST];
static uint32_t crc_of[256];

static void stamp(uint8_t *telegram, uint32_t sequence)
{
    uint32_t crc = UINT32_MAX;
    *(uint32_t *)telegram = htonl(sequence);
    for (int i = 0; i < 36; i++)
        crc = crc_of[(crc ^ telegram[i]) & 255] ^ crc >> 8;
    *(uint32_t *)(telegram + 36) = htole32(~crc);
}

/* Each millisecond, that millisecond's share of the streams. A single stream gets a final spin. */
static void *send_all(void *unused)
{
    uint8_t *telegrams = calloc((size_t)streams, 1472);
    for (int n = 0; n < streams; n++) {
        uint32_t header[] = {0, htonl(0x01005064), htonl(1000u + n), 0, 0, htonl(size)};
        memcpy(telegrams + 1472 * n, header, sizeof header);
    }
    int groups = cycle_us / 1000, share = streams / groups, spin_ns = streams == 1 ? SPIN_NS : 0;
    prctl(PR_SET_TIMERSLACK, 1);
    int64_t due_ns = read_clock(CLOCK_MONOTONIC);
    for (uint32_t tick = 0;; tick++) {
        for (int n = 0; n < share; n++) {
            parts[n] = (struct iovec){telegrams + 1472 * (tick % groups * share + n), 40u + size};
            stamp(parts[n].iov_base, tick / groups);
        }
        /* No backlog after a stall. */
        due_ns += (1 + (read_clock(CLOCK_MONOTONIC) - due_ns) / 1000000) * 1000000;
        struct timespec wake = {(due_ns - spin_ns) / SECOND, (due_ns - spin_ns) % SECOND};
        clock_nanosleep(CLOCK_MONOTONIC, TIMER_ABSTIME, &wake, NULL);
        while (read_clock(CLOCK_MONOTONIC) < due_ns)
            continue;
        sendmmsg(fd, messages, share, 0);
    }
    return unused;
}

static void *receive_all(void *unused)
{
    static uint8_t buffers[64][1500];
    for (int n = 0; n < 64; n++)
        parts[n] = (struct iovec){buffers[n], sizeof buffers[n]};
    for (;; usleep(1000))
        for (int count; (count = recvmmsg(fd, messages, 64, MSG_DONTWAIT, NULL)) > 0;)
            done += count;
    return unused;
}

static unsigned long count(void)
{
    return done;
}

int main(int argc, char **argv)
{
    if (argc != 7)
        return 2;
    int sending = !strcmp(argv[1], "send"), buffer = 4 << 20;
    streams = atoi(argv[2]), size = atoi(argv[3]), cycle_us = atoi(argv[4]);
    for (uint32_t byte = 0; byte < 256; byte++) {
        crc_of[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            crc_of[byte] = crc_of[byte] >> 1 ^ (crc_of[byte] & 1 ? 0xEDB88320 : 0);
    }
    for (int n = 0; n < MOST; n++)
        messages[n].msg_hdr = (struct msghdr){.msg_iov = &parts[n], .msg_iovlen = 1};
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(17224)};
    address.sin_addr.s_addr = inet_addr(argv[sending ? 6 : 5]);
    fd = socket(AF_INET, SOCK_DGRAM, 0);
    setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer, sizeof buffer);
    setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &buffer, sizeof buffer);
    pthread_t thread;
    if ((sending ? connect(fd, &address, sizeof address) : bind(fd, &address, sizeof address)) ||
        pthread_create(&thread, NULL, sending ? send_all : receive_all, NULL))
        return 1;
    return report_until_end(count);
}

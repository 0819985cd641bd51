/* Batched receive, with the kernel's timestamps. */
#define _GNU_SOURCE
#include <errno.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

#include <arpa/inet.h>
#include <linux/if_packet.h>
#include <sys/socket.h>

#include "clock.h"
#include "native.h"

_Static_assert(sizeof(((struct trdp_batch *)0)->data) == TRDP_RECEIVE_BATCH * TRDP_RECEIVE_SIZE, "one slot each");

static void read_control(struct msghdr *message, struct trdp_arrival *arrival, int64_t tai_offset)
{
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SO_TIMESTAMPING_OLD) {
            /* The layout that Python asks for, whatever size time_t has here. */
            struct {
                long seconds, ns;
            } stamps[3];
            memcpy(stamps, CMSG_DATA(item), sizeof stamps);
            arrival->software_ns = stamps[0].seconds ? stamps[0].seconds * SECOND + stamps[0].ns + tai_offset : 0;
            arrival->hardware_ns = stamps[2].seconds * SECOND + stamps[2].ns;
        } else if (item->cmsg_level == SOL_PACKET && item->cmsg_type == PACKET_AUXDATA) {
            memcpy(&arrival->status, CMSG_DATA(item), sizeof arrival->status);
        }
    }
}

int trdp_receive(int fd, struct trdp_batch *batch)
{
    struct mmsghdr messages[TRDP_RECEIVE_BATCH];
    struct iovec parts[TRDP_RECEIVE_BATCH];
    union {
        struct sockaddr_in ip;
        struct sockaddr_ll link;
    } senders[TRDP_RECEIVE_BATCH];
    _Alignas(struct cmsghdr) char control[TRDP_RECEIVE_BATCH][128];

    for (int i = 0; i < TRDP_RECEIVE_BATCH; i++) {
        parts[i] = (struct iovec){batch->data + i * TRDP_RECEIVE_SIZE, TRDP_RECEIVE_SIZE};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &senders[i], .msg_namelen = sizeof senders[i],
            .msg_iov = &parts[i], .msg_iovlen = 1,
            .msg_control = control[i], .msg_controllen = sizeof control[i],
        };
    }
    int count = recvmmsg(fd, messages, TRDP_RECEIVE_BATCH, MSG_DONTWAIT, NULL);
    if (count < 0)
        return errno == EAGAIN || errno == EINTR ? 0 : -errno;

    int64_t tai_offset = leap_ns(); /* software stamps are CLOCK_REALTIME */
    for (int i = 0; i < count; i++) {
        uint32_t start = (uint32_t)i * TRDP_RECEIVE_SIZE;
        batch->arrival[i] = (struct trdp_arrival){
            .start = start, .end = start + messages[i].msg_len,
            .source = senders[i].ip.sin_family == AF_INET ? ntohl(senders[i].ip.sin_addr.s_addr) : 0,
        };
        read_control(&messages[i].msg_hdr, &batch->arrival[i], tai_offset);
    }
    return count;
}

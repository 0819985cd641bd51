/* The benchmark's work, done through TCNOpen's API. It is linked against a libtrdp.a that you have built.
 *
 *   peer send|poll|callback|reply|call STREAMS SIZE CYCLE_US OWN PEER
 *
 * CYCLE_US is how often `poll` reads every subscription; STREAMS is how many requests `call` makes.
 */
#include <arpa/inet.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#include "../../native/clock.h"
#include "roles.h"
#include "trdp_if_light.h"
#include "vos_thread.h"

#define MOST 5000

static TRDP_APP_SESSION_T session;
static TRDP_SUB_T subscriptions[MOST];
static UINT8 data[1432];
static unsigned streams, size, cycle_us;
static unsigned long calls;

static void must(TRDP_ERR_T result, const char *what)
{
    if (result) {
        fprintf(stderr, "%s failed: %d\n", what, result);
        exit(1);
    }
}

static void send_due(void *unused)
{
    tlp_processSend(session);
}

static void turn(int messages)
{
    TRDP_FDS_T ready;
    TRDP_TIME_T wait = {0, 100000};
    TRDP_SOCK_T highest = 0;
    FD_ZERO(&ready);
    (messages ? tlm_getInterval : tlp_getInterval)(session, &wait, &ready, &highest);
    INT32 count = vos_select(highest, &ready, NULL, NULL, &wait);
    (messages ? tlm_process : tlp_processReceive)(session, &ready, &count);
}

/* A message waits in the library until the next tlm_process, so we call that at once. */
static void push_messages(void)
{
    TRDP_FDS_T none;
    FD_ZERO(&none);
    tlm_process(session, &none, &(INT32){0});
}

static void *serve(void *messages)
{
    for (;;) {
        turn(messages != NULL);
        if (messages)
            push_messages();
    }
    return NULL;
}

static void *poll_all(void *unused)
{
    for (;; usleep(cycle_us))
        for (unsigned n = 0; n < streams; n++)
            tlp_get(session, subscriptions[n], &(TRDP_PD_INFO_T){0}, data, &(UINT32){sizeof data});
    return unused;
}

static void on_telegram(void *context, TRDP_APP_SESSION_T from, const TRDP_PD_INFO_T *info, UINT8 *bytes, UINT32 length)
{
    calls += info->resultCode == TRDP_NO_ERR;
}

static void on_message(void *context, TRDP_APP_SESSION_T from, const TRDP_MD_INFO_T *info, UINT8 *bytes, UINT32 length)
{
    must(info->resultCode, "a message");
    if (info->msgType == TRDP_MSG_MR)
        must(tlm_reply(session, &info->sessionId, info->comId, 0, NULL, bytes, length, NULL), "tlm_reply");
    calls++;
}

static unsigned long received(void)
{
    TRDP_STATISTICS_T statistics;
    must(tlc_getStatistics(session, &statistics), "tlc_getStatistics");
    return calls ? calls : statistics.pd.numRcv;
}

int main(int argc, char **argv)
{
    if (argc != 7)
        return 2;
    char role = !strcmp(argv[1], "call") ? 'm' : argv[1][0];
    streams = atoi(argv[2]), size = atoi(argv[3]), cycle_us = atoi(argv[4]);
    TRDP_IP_ADDR_T own = ntohl(inet_addr(argv[5])), peer = ntohl(inet_addr(argv[6]));
    TRDP_PROCESS_CONFIG_T process = {.cycleTime = 1000, .options = TRDP_OPTION_NO_PD_STATS};
    must(tlc_init(NULL, NULL, NULL), "tlc_init");
    must(tlc_openSession(&session, own, 0, NULL, NULL, NULL, &process), "tlc_openSession");

    for (unsigned n = 0; n < streams && n < MOST; n++) {
        if (role == 's')
            must(tlp_publish(session, &(TRDP_PUB_T){0}, NULL, NULL, 0, 1000 + n, 0, 0, 0, peer, cycle_us, 0,
                             TRDP_FLAGS_NONE, data, size), "tlp_publish");
        else if (role == 'p' || role == 'c')
            must(tlp_subscribe(session, &subscriptions[n], NULL, role == 'c' ? on_telegram : NULL, 0, 1000 + n, 0, 0,
                               0, 0, 0, role == 'c' ? TRDP_FLAGS_CALLBACK | TRDP_FLAGS_FORCE_CB : TRDP_FLAGS_NONE,
                               1000000, TRDP_TO_KEEP_LAST_VALUE), "tlp_subscribe");
    }
    if (role == 'r')
        must(tlm_addListener(session, &(TRDP_LIS_T){0}, NULL, on_message, TRUE, 3000, 0, 0, 0, 0, 0,
                             TRDP_FLAGS_CALLBACK, NULL, NULL), "tlm_addListener");
    must(tlc_updateSession(session), "tlc_updateSession");
    /* Its sockets get the same buffers as everybody's. */
    for (int fd = 3, buffer = 4 << 20; fd < 64; fd++) {
        setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &buffer, sizeof buffer);
        setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &buffer, sizeof buffer);
    }

    if (role == 'm') {
        for (unsigned n = 0; n < streams; n++) {
            int64_t start_ns = read_clock(CLOCK_MONOTONIC);
            must(tlm_request(session, NULL, on_message, &(TRDP_UUID_T){0}, 3000, 0, 0, 0, peer, TRDP_FLAGS_CALLBACK, 1,
                             1000000, NULL, data, size, NULL, NULL), "tlm_request");
            for (push_messages(); calls <= n;)
                turn(1);
            printf("%lld\n", (long long)(read_clock(CLOCK_MONOTONIC) - start_ns));
        }
        return 0;
    }
    pthread_t thread;
    if (role == 's')
        must(vos_threadCreate(&(VOS_THREAD_T){0}, "send", VOS_THREAD_POLICY_OTHER, 0, 1000, 0, send_due, NULL), "thread");
    else
        pthread_create(&thread, NULL, serve, role == 'r' ? &thread : NULL);
    if (role == 'p')
        pthread_create(&thread, NULL, poll_all, NULL);
    return report_until_end(received);
}

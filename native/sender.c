/* The timed sender: one thread that never takes the GIL, allocates or waits for its caller. */
#define _GNU_SOURCE
#include <endian.h>
#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include <linux/futex.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "clock.h"
#include "native.h"

#define BATCH 64
#define COMMANDS 1024
#define FRESH 4u
#define MAX_SLEEP_NS (SECOND / 10) /* a step of CLOCK_TAI is noticed within this time */
#define SHOT_GRACE_NS (SECOND / 10)
#define MAX_SPIN_NS 200000
#define MAX_SPINNING_STREAMS 16 /* with more, a v1 telegram's place in its batch outweighs the wake-up */
#define STACK_SIZE (512 * 1024) /* small, so that locking memory is cheap */

typedef _Atomic uint64_t counter;

/* A cyclic stream's next slot, or a shot. */
struct timer {
    int64_t due_ns; /* monotonic */
    int64_t slot_ns; /* on the stream's clock */
    uint64_t serial; /* keeps equal instants in order */
    size_t at; /* 0: not in the heap */
    struct trdp_stream *stream;
    struct shot *shot;
};

/* A timer in the heap. It repeats the keys, as streams lie far apart and each look at one would miss the cache. */
struct rank {
    int64_t due_ns;
    uint64_t serial;
    struct timer *timer;
};

struct shot {
    struct timer timer;
    atomic_bool busy;
    bool held, at_once; /* held: the thread has taken it in and not yet sent it */
    struct trdp_frame frame;
};

struct trdp_stream {
    struct trdp_plan plan;
    struct timer timer;
    uint32_t sequence, epoch;
    bool in_batch;
    int64_t last_slot_ns;
    counter sent, skipped, stale, outcome[TRDP_PLANES][TRDP_OUTCOMES];
    atomic_uint shots;
    /* A triple buffer: the caller owns `back`, the thread `front`, and they swap with `middle`. */
    unsigned back, front;
    atomic_uint middle;
    struct trdp_frame frame[3];
};

enum verb { START, PAUSE, REMOVE, SHOOT, QUIT };

struct command {
    enum verb verb;
    struct trdp_stream *stream;
    struct shot *shot;
};

struct entry {
    struct trdp_stream *stream;
    struct shot *shot;
    struct trdp_frame *frame;
    struct trdp_trace trace;
};

struct trdp_sender {
    pthread_t thread;
    atomic_uint thread_id, posted, done, traced, collected;
    counter refusals, clock_steps, traces_dropped;
    struct command command[COMMANDS];
    struct trdp_trace *trace;
    /* The rest belongs to the thread. */
    int64_t tai_offset_ns, spin_ns, wake_ns;
    uint64_t serial;
    uint32_t crc[256];
    size_t timers, entries;
    struct entry entry[BATCH];
    struct rank heap[1 + TRDP_MAX_STREAMS + TRDP_MAX_SHOTS];
    struct shot shot[TRDP_MAX_SHOTS];
};

/* Only the thread writes a counter, so it needs no locked instruction. */
static void count(counter *value, uint64_t more)
{
    atomic_store_explicit(value, atomic_load_explicit(value, memory_order_relaxed) + more, memory_order_relaxed);
}

/* Sleep while `word` is `value`, until the monotonic instant or, with 0, for ever. */
static void sleep_on(atomic_uint *word, unsigned value, int64_t until_ns)
{
    struct {
        long seconds, ns;
    } until = {until_ns / SECOND, until_ns % SECOND};
    syscall(SYS_futex, word, FUTEX_WAIT_BITSET_PRIVATE, value, until_ns ? &until : NULL, NULL, FUTEX_BITSET_MATCH_ANY);
}

static void announce(atomic_uint *word, unsigned value)
{
    *word = value;
    syscall(SYS_futex, word, FUTEX_WAKE_PRIVATE, 1, NULL, NULL, 0);
}

/* ---- Time: one heap, on the monotonic clock ---- */

static struct rank rank_of(struct timer *timer)
{
    return (struct rank){timer->due_ns, timer->serial, timer};
}

static bool earlier(struct rank a, struct rank b)
{
    return a.due_ns != b.due_ns ? a.due_ns < b.due_ns : a.serial < b.serial;
}

static void place(struct trdp_sender *sender, struct rank rank, size_t at)
{
    sender->heap[at] = rank;
    rank.timer->at = at;
}

static void sink(struct trdp_sender *sender, struct rank rank, size_t at)
{
    for (size_t child; (child = 2 * at) <= sender->timers; at = child) {
        child += child < sender->timers && earlier(sender->heap[child + 1], sender->heap[child]);
        if (!earlier(sender->heap[child], rank))
            break;
        place(sender, sender->heap[child], at);
    }
    place(sender, rank, at);
}

static void settle(struct trdp_sender *sender, struct rank rank, size_t at)
{
    for (; at > 1 && earlier(rank, sender->heap[at / 2]); at /= 2)
        place(sender, sender->heap[at / 2], at);
    sink(sender, rank, at);
}

static void disarm(struct trdp_sender *sender, struct timer *timer)
{
    if (!timer->at)
        return;
    struct rank last = sender->heap[sender->timers--];
    if (last.timer != timer)
        settle(sender, last, timer->at);
    timer->at = 0;
}

/* From the monotonic clock to the stream's. The two run at one rate and differ only by steps. */
static int64_t offset_of(const struct trdp_sender *sender, const struct trdp_stream *stream)
{
    return stream->plan.tai ? sender->tai_offset_ns : 0;
}

static void set_due(const struct trdp_sender *sender, struct timer *timer)
{
    const struct trdp_plan *plan = &timer->stream->plan;
    int64_t lead_ns = timer->shot ? plan->shot_lead_ns : plan->lead_ns;
    if (timer->shot && timer->shot->at_once)
        timer->due_ns = timer->shot->frame.put_ns;
    else
        timer->due_ns = timer->slot_ns - lead_ns - offset_of(sender, timer->stream);
}

static void arm(struct trdp_sender *sender, struct timer *timer)
{
    set_due(sender, timer);
    settle(sender, rank_of(timer), timer->at ? timer->at : ++sender->timers);
}

/* The first slot that can still be met and was not served before. */
static void align(const struct trdp_sender *sender, struct trdp_stream *stream)
{
    const struct trdp_plan *plan = &stream->plan;
    int64_t from = read_clock(CLOCK_MONOTONIC) + offset_of(sender, stream) + plan->lead_ns;
    /* A slot much further ahead than any lead dates from before a step of the clock. */
    if (from <= stream->last_slot_ns && stream->last_slot_ns - from < SECOND)
        from = stream->last_slot_ns + 1;
    int64_t cycles = from > plan->base_ns ? (from - plan->base_ns + plan->cycle_ns - 1) / plan->cycle_ns : 0;
    stream->timer.slot_ns = plan->base_ns + cycles * plan->cycle_ns;
}

/* Each reading is a lower bound, so the greatest is the best, and no frame leaves early by it. */
static int64_t measure_tai_offset(void)
{
    int64_t best = INT64_MIN;
    for (int i = 0; i < 8; i++) {
        int64_t tai = read_clock(CLOCK_TAI), offset = tai - read_clock(CLOCK_MONOTONIC);
        best = offset > best ? offset : best;
    }
    return best;
}

static void follow_clock(struct trdp_sender *sender)
{
    int64_t before = read_clock(CLOCK_MONOTONIC), tai = read_clock(CLOCK_TAI) - sender->tai_offset_ns;
    if (before <= tai && tai <= read_clock(CLOCK_MONOTONIC) + 2000)
        return;
    int64_t step = measure_tai_offset() - sender->tai_offset_ns;
    sender->tai_offset_ns += step;
    count(&sender->clock_steps, llabs(step) > 10000);
    for (size_t at = 1; at <= sender->timers; at++) {
        struct timer *timer = sender->heap[at].timer;
        /* After a step shorter than the cycle the next slot is still the right one. */
        if (!timer->shot && timer->stream->plan.tai && llabs(step) >= timer->stream->plan.cycle_ns) {
            timer->stream->last_slot_ns += step;
            align(sender, timer->stream);
        }
        set_due(sender, timer);
        sender->heap[at] = rank_of(timer);
    }
    for (size_t at = sender->timers / 2; at; at--)
        sink(sender, sender->heap[at], at);
}

/* ---- Frames ---- */

/* Store a big-endian word, and give what that adds to an Internet checksum. */
static uint32_t replace(uint8_t *word, uint32_t value)
{
    uint32_t old;
    memcpy(&old, word, sizeof old);
    memcpy(word, &(uint32_t){htobe32(value)}, sizeof value);
    return be32toh(old) % 0xFFFF + 0xFFFF - value % 0xFFFF;
}

static void stamp(const struct trdp_sender *sender, struct trdp_frame *frame, uint32_t sequence, int64_t unix_ns)
{
    uint8_t *fcs = frame->datagram + frame->fcs_at;
    uint32_t change = replace(frame->datagram, sequence), crc = UINT32_MAX;
    for (const uint8_t *byte = frame->datagram; byte < fcs; byte++)
        crc = sender->crc[(crc ^ *byte) & 255] ^ crc >> 8;
    change += replace(fcs, __builtin_bswap32(~crc));
    if (unix_ns) {
        change += replace(fcs + 4, (uint32_t)(unix_ns / SECOND));
        change += replace(fcs + 8, (uint32_t)(unix_ns % SECOND / 1000));
    }

    /* A prefix ends in the UDP checksum. */
    for (int plane = 0; plane < TRDP_PLANES; plane++) {
        if (!frame->prefix_size[plane])
            continue;
        uint8_t *field = frame->prefix[plane] + frame->prefix_size[plane] - 2;
        uint32_t checksum = field[0] * 256u + field[1] + change;
        checksum = (checksum - 1) % 0xFFFF + 1; /* 0 would mean that there is none */
        field[0] = (uint8_t)(checksum >> 8);
        field[1] = (uint8_t)checksum;
    }
}

static uint8_t outcome_of(int error, const struct trdp_leg *leg)
{
    switch (error) {
    case ENOBUFS:
        return leg->txtime ? TRDP_LAUNCH_REFUSED : TRDP_QUEUE_FULL;
    case EAGAIN:
        return TRDP_QUEUE_FULL;
    case ENETDOWN: case ENETUNREACH: case EHOSTUNREACH: case ENXIO: case ENODEV: case EBADF:
        return TRDP_LINK_DOWN;
    default:
        return TRDP_SEND_ERROR;
    }
}

/* One sendmmsg for every entry from `first` on that uses the same socket on this plane. */
static void transmit(struct trdp_sender *sender, size_t first, int plane)
{
    struct mmsghdr messages[BATCH];
    struct iovec parts[BATCH][2];
    _Alignas(struct cmsghdr) char control[BATCH][CMSG_SPACE(sizeof(int64_t))];
    struct entry *entries[BATCH];
    const struct trdp_leg *shared = &sender->entry[first].stream->plan.leg[plane];
    int64_t call_ns = sender->trace ? read_clock(CLOCK_TAI) : 0;
    unsigned total = 0;

    for (struct entry *entry = sender->entry + first; entry < sender->entry + sender->entries; entry++) {
        struct trdp_leg *leg = &entry->stream->plan.leg[plane];
        if (entry->trace.outcome[plane] != TRDP_OUTCOMES || leg->fd != shared->fd)
            continue;
        struct trdp_frame *frame = entry->frame;
        bool raw = frame->prefix_size[plane];
        if (raw != (bool)leg->raw) {
            /* A shot that was built before its interface changed. */
            entry->trace.outcome[plane] = TRDP_LINK_DOWN;
            continue;
        }
        parts[total][0] = (struct iovec){frame->prefix[plane], frame->prefix_size[plane]};
        parts[total][1] = (struct iovec){frame->datagram, frame->size};
        struct msghdr *message = &messages[total].msg_hdr;
        *message = (struct msghdr){
            .msg_name = leg->address_size ? leg->address : NULL, .msg_namelen = leg->address_size,
            .msg_iov = parts[total] + !raw, .msg_iovlen = 1u + raw,
        };
        if (leg->txtime) {
            int64_t launch_ns = entry->trace.slot_ns + leg->txtime_shift_ns;
            message->msg_control = memset(control[total], 0, sizeof control[total]);
            message->msg_controllen = sizeof control[total];
            struct cmsghdr *item = CMSG_FIRSTHDR(message);
            item->cmsg_len = CMSG_LEN(sizeof launch_ns);
            item->cmsg_level = SOL_SOCKET;
            item->cmsg_type = SCM_TXTIME;
            memcpy(CMSG_DATA(item), &launch_ns, sizeof launch_ns);
        }
        entry->trace.outcome[plane] = TRDP_TAKEN;
        entry->trace.call_ns = plane ? entry->trace.call_ns : call_ns;
        entries[total++] = entry;
    }

    bool retried = false;
    for (unsigned at = 0; at < total;) {
        int taken = sendmmsg(shared->fd, messages + at, total - at, MSG_DONTWAIT);
        /* A connected socket fails once for an ICMP error that an earlier frame drew. */
        retried = taken < 0 && !retried && errno != ENOBUFS && errno != EAGAIN;
        if (taken > 0)
            at += (unsigned)taken;
        else if (!retried)
            entries[at++]->trace.outcome[plane] = outcome_of(errno, shared);
    }
}

static void record(struct trdp_sender *sender, const struct trdp_trace *trace)
{
    if (!sender->trace)
        return;
    unsigned traced = sender->traced;
    if (traced - sender->collected == TRDP_MAX_TRACES) {
        count(&sender->traces_dropped, 1);
        return;
    }
    sender->trace[traced % TRDP_MAX_TRACES] = *trace;
    sender->traced = traced + 1;
}

static void release(struct shot *shot)
{
    shot->held = false;
    shot->timer.stream->shots--;
    shot->busy = false;
}

static void flush(struct trdp_sender *sender)
{
    for (size_t i = 0; i < sender->entries; i++) {
        struct entry *entry = &sender->entry[i];
        struct trdp_stream *stream = entry->stream;
        for (int plane = 0; plane < stream->plan.legs; plane++) {
            if (entry->trace.outcome[plane] == TRDP_OUTCOMES)
                transmit(sender, i, plane);
            count(&stream->outcome[plane][entry->trace.outcome[plane]], 1);
            count(&sender->refusals, entry->trace.outcome[plane] != TRDP_TAKEN);
        }
        record(sender, &entry->trace);
        count(&stream->sent, 1);
        stream->in_batch = false;
        if (entry->shot)
            release(entry->shot);
    }
    sender->entries = 0;
}

static void skip(struct trdp_sender *sender, struct trdp_stream *stream, struct trdp_trace *trace, uint64_t slots)
{
    trace->skipped = slots;
    count(&stream->skipped, slots);
    record(sender, trace);
}

static struct trdp_frame *newest(struct trdp_stream *stream)
{
    if (stream->middle & FRESH)
        stream->front = atomic_exchange(&stream->middle, stream->front) & ~FRESH;
    return &stream->frame[stream->front];
}

/* Put a due timer's telegram in the batch, unless its slot is gone or it has nothing to say. */
static void serve(struct trdp_sender *sender, struct timer *timer, int64_t now_ns)
{
    struct trdp_stream *stream = timer->stream;
    const struct trdp_plan *plan = &stream->plan;
    struct shot *shot = timer->shot;
    struct trdp_frame *frame = shot ? &shot->frame : newest(stream);
    int64_t to_tai = sender->tai_offset_ns - offset_of(sender, stream);
    struct trdp_trace trace = {
        .id = plan->id, .slot_ns = timer->slot_ns + to_tai,
        .due_ns = timer->due_ns + sender->tai_offset_ns, .wake_ns = now_ns + sender->tai_offset_ns,
    };

    if (shot) {
        disarm(sender, timer);
        if (shot->at_once) {
            trace.slot_ns = plan->shot_lead_ns ? trace.wake_ns + plan->shot_lead_ns : trace.due_ns;
        } else if (now_ns - timer->due_ns > SHOT_GRACE_NS || !newest(stream)->size) {
            /* Its time has gone, or its publisher has fallen silent since. */
            skip(sender, stream, &trace, 1);
            release(shot);
            return;
        }
    } else if (plan->limit && stream->sent >= plan->limit) {
        disarm(sender, timer);
        return;
    } else {
        /* Skip the slots we missed: a burst of stale telegrams would overrun the gate and the receivers. */
        int64_t late = now_ns - timer->due_ns - plan->grace_ns;
        int64_t missed = late > 0 ? (late + plan->cycle_ns - 1) / plan->cycle_ns : 0;
        timer->slot_ns += (missed ? missed : 1) * plan->cycle_ns;
        stream->last_slot_ns = timer->slot_ns - plan->cycle_ns;
        arm(sender, timer);
        if (!frame->size)
            return;
        if (missed) {
            skip(sender, stream, &trace, (uint64_t)missed);
            return;
        }
        if (plan->max_age_ns && now_ns - frame->put_ns > plan->max_age_ns) {
            count(&stream->stale, 1);
            return;
        }
    }

    if ((int32_t)(frame->epoch - stream->epoch) > 0) {
        stream->epoch = frame->epoch;
        stream->sequence = 0;
    }
    trace.sequence = stream->sequence++;
    int64_t unix_ns = plan->send_time ? trace.slot_ns - (shot ? 0 : plan->offset_ns) - leap_ns() : 0;
    stamp(sender, frame, trace.sequence, unix_ns);
    memset(trace.outcome, TRDP_OUTCOMES, (size_t)plan->legs);
    stream->in_batch = true;
    sender->entry[sender->entries++] = (struct entry){stream, shot, frame, trace};
}

static void send_due(struct trdp_sender *sender, int64_t now_ns)
{
    /* A frame is stamped in place, so a stream can be in a batch only once. */
    while (sender->timers && sender->entries < BATCH && sender->heap[1].due_ns <= now_ns &&
           !sender->heap[1].timer->stream->in_batch)
        serve(sender, sender->heap[1].timer, now_ns);
    flush(sender);
}

/* ---- The thread ---- */

static void obey(struct trdp_sender *sender, const struct command *command)
{
    struct trdp_stream *stream = command->stream;
    if (command->verb == SHOOT) {
        command->shot->held = true;
        command->shot->timer.serial = sender->serial++;
        arm(sender, &command->shot->timer);
        return;
    }
    if (command->verb != START) {
        disarm(sender, &stream->timer);
    } else if (stream->plan.cycle_ns) {
        stream->timer.serial = sender->serial++;
        align(sender, stream);
        arm(sender, &stream->timer);
    }
    for (struct shot *shot = sender->shot; stream->shots && shot < sender->shot + TRDP_MAX_SHOTS; shot++) {
        if (!shot->held || shot->timer.stream != stream)
            continue;
        (command->verb == START ? arm : disarm)(sender, &shot->timer);
        if (command->verb == REMOVE)
            release(shot);
    }
}

/* Wait for the next timer or command. The last stretch is a spin, twice as long as waking up usually takes. */
static void wait_for_work(struct trdp_sender *sender, unsigned posted, int64_t now_ns)
{
    if (!sender->timers) {
        sleep_on(&sender->posted, posted, 0);
        return;
    }
    const struct timer *next = sender->heap[1].timer;
    const struct trdp_plan *plan = &next->stream->plan;
    if (next->due_ns - now_ns > MAX_SLEEP_NS + 2 * MAX_SPIN_NS) {
        sleep_on(&sender->posted, posted, now_ns + MAX_SLEEP_NS);
        return;
    }
    int64_t spin_ns = 0;
    if (!plan->lead_ns && (plan->tai || sender->timers <= MAX_SPINNING_STREAMS)) {
        int64_t budget_ns = (next->due_ns - sender->wake_ns) / 8;
        spin_ns = 2 * sender->spin_ns < budget_ns ? 2 * sender->spin_ns : budget_ns;
    }
    int64_t wake_ns = next->due_ns - spin_ns;
    if (wake_ns > now_ns) {
        sleep_on(&sender->posted, posted, wake_ns);
        if ((now_ns = read_clock(CLOCK_MONOTONIC)) < wake_ns)
            return;
        /* Settles where nine wake-ups in ten come in time. */
        if (spin_ns && now_ns - wake_ns <= sender->spin_ns)
            sender->spin_ns -= sender->spin_ns / 128;
        else if (spin_ns && sender->spin_ns < MAX_SPIN_NS)
            sender->spin_ns += 9 * sender->spin_ns / 128 + 1;
    }
    while (now_ns < next->due_ns)
        now_ns = read_clock(CLOCK_MONOTONIC);
}

static void *run(void *argument)
{
    struct trdp_sender *sender = argument;
    prctl(PR_SET_NAME, "trdp-sender");
    prctl(PR_SET_TIMERSLACK, 1);
    announce(&sender->thread_id, (unsigned)syscall(SYS_gettid));
    for (unsigned done = 0;;) {
        follow_clock(sender);
        unsigned posted = sender->posted;
        if (done != posted) {
            for (; done != posted; done++) {
                if (sender->command[done % COMMANDS].verb == QUIT)
                    return NULL;
                obey(sender, &sender->command[done % COMMANDS]);
            }
            announce(&sender->done, done);
        }
        int64_t now_ns = read_clock(CLOCK_MONOTONIC);
        if (sender->timers && sender->heap[1].due_ns <= now_ns)
            send_due(sender, sender->wake_ns = now_ns);
        else
            wait_for_work(sender, posted, now_ns);
    }
}

/* ---- The caller's side ---- */

static void wait_for_backlog(struct trdp_sender *sender, unsigned most)
{
    for (unsigned done; sender->posted - (done = sender->done) > most;)
        sleep_on(&sender->done, done, 0);
}

static void post(struct trdp_sender *sender, struct command command)
{
    wait_for_backlog(sender, COMMANDS - 1);
    sender->command[sender->posted % COMMANDS] = command;
    announce(&sender->posted, sender->posted + 1);
}

static void copy_frame(struct trdp_frame *to, const struct trdp_frame *from)
{
    memcpy(to, from, offsetof(struct trdp_frame, datagram) + from->size);
}

struct trdp_sender *trdp_sender_start(int tracing)
{
    struct trdp_sender *sender = calloc(1, sizeof *sender);
    if (!sender || (tracing && !(sender->trace = calloc(TRDP_MAX_TRACES, sizeof *sender->trace)))) {
        free(sender);
        return NULL;
    }
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++)
            crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
        sender->crc[byte] = crc;
    }
    sender->tai_offset_ns = measure_tai_offset();
    sender->spin_ns = MAX_SPIN_NS / 4;

    /* Signals are for Python's main thread. */
    sigset_t all, before;
    pthread_attr_t attributes;
    sigfillset(&all);
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int error = pthread_create(&sender->thread, &attributes, run, sender);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    if (error) {
        trdp_sender_free(sender);
        errno = error;
        return NULL;
    }
    while (!sender->thread_id)
        sleep_on(&sender->thread_id, 0, 0);
    return sender;
}

int trdp_sender_thread(const struct trdp_sender *sender)
{
    return (int)sender->thread_id;
}

void trdp_sender_health(const struct trdp_sender *sender, struct trdp_health *health)
{
    *health = (struct trdp_health){sender->refusals, sender->clock_steps, sender->traces_dropped};
}

size_t trdp_sender_traces(struct trdp_sender *sender, struct trdp_trace *traces, size_t room)
{
    size_t total = 0;
    unsigned at = sender->collected;
    for (unsigned traced = sender->traced; at != traced && total < room; at++)
        traces[total++] = sender->trace[at % TRDP_MAX_TRACES];
    sender->collected = at;
    return total;
}

void trdp_sender_stop(struct trdp_sender *sender)
{
    post(sender, (struct command){.verb = QUIT});
    pthread_join(sender->thread, NULL);
}

void trdp_sender_free(struct trdp_sender *sender)
{
    free(sender->trace);
    free(sender);
}

int trdp_lock_memory(void)
{
    /* Only pages in use: each thread reserves megabytes of stack that it never touches. */
    return mlockall(MCL_CURRENT | MCL_FUTURE | MCL_ONFAULT);
}

struct trdp_stream *trdp_stream_new(void)
{
    struct trdp_stream *stream = calloc(1, sizeof *stream);
    if (stream) {
        stream->timer.stream = stream;
        stream->middle = 1;
        stream->back = 2;
    }
    return stream;
}

void trdp_stream_start(struct trdp_sender *sender, struct trdp_stream *stream, const struct trdp_plan *plan)
{
    stream->plan = *plan;
    post(sender, (struct command){.verb = START, .stream = stream});
}

void trdp_stream_stop(struct trdp_sender *sender, struct trdp_stream *stream, int last)
{
    post(sender, (struct command){.verb = last ? REMOVE : PAUSE, .stream = stream});
    wait_for_backlog(sender, 0);
}

void trdp_stream_put(struct trdp_stream *stream, const struct trdp_frame *frame)
{
    copy_frame(&stream->frame[stream->back], frame);
    stream->back = atomic_exchange(&stream->middle, stream->back | FRESH) & ~FRESH;
}

int trdp_stream_shoot(struct trdp_sender *sender, struct trdp_stream *stream, const struct trdp_frame *frame,
                      int64_t at_ns)
{
    for (struct shot *shot = sender->shot; shot < sender->shot + TRDP_MAX_SHOTS; shot++) {
        if (shot->busy)
            continue;
        shot->busy = true;
        shot->at_once = !at_ns;
        shot->timer = (struct timer){.slot_ns = at_ns, .stream = stream, .shot = shot};
        copy_frame(&shot->frame, frame);
        shot->frame.put_ns = read_clock(CLOCK_MONOTONIC);
        stream->shots++;
        post(sender, (struct command){.verb = SHOOT, .stream = stream, .shot = shot});
        return 1;
    }
    return 0;
}

unsigned trdp_stream_shots(const struct trdp_stream *stream)
{
    return stream->shots;
}

void trdp_stream_counts(const struct trdp_stream *stream, struct trdp_counts *counts)
{
    counts->sent = stream->sent;
    counts->skipped = stream->skipped;
    counts->stale = stream->stale;
    for (int plane = 0; plane < TRDP_PLANES; plane++)
        for (int outcome = 0; outcome < TRDP_OUTCOMES; outcome++)
            counts->outcome[plane][outcome] = stream->outcome[plane][outcome];
}

void trdp_stream_free(struct trdp_stream *stream)
{
    free(stream);
}

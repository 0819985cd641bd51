/* The native module's interface. cffi reads this file too, so it holds declarations only. */

#define TRDP_PLANES 2
#define TRDP_MAX_PREFIX 46
#define TRDP_MAX_DATAGRAM 1480
#define TRDP_MAX_STREAMS 16384
#define TRDP_MAX_SHOTS 256
#define TRDP_MAX_TRACES 32768
#define TRDP_RECEIVE_BATCH 64
#define TRDP_RECEIVE_SIZE 1600

/* Why the kernel did not take a frame. */
enum { TRDP_TAKEN, TRDP_LAUNCH_REFUSED, TRDP_QUEUE_FULL, TRDP_LINK_DOWN, TRDP_SEND_ERROR, TRDP_OUTCOMES };

struct trdp_leg {
    int fd; /* -1: this plane is out of use */
    int raw; /* frames need their prefix */
    int txtime; /* give each frame a launch time */
    int64_t txtime_shift_ns; /* added to it where etf must be given a frame that is already due */
    uint32_t address_size; /* 0 on a connected socket */
    uint8_t address[28];
};

struct trdp_plan {
    uint32_t id;
    int tai; /* the clock of every instant of this stream: CLOCK_TAI, else CLOCK_MONOTONIC */
    int64_t base_ns; /* slots are base + n * cycle, and none is before base */
    int64_t cycle_ns; /* 0: shots only */
    int64_t lead_ns; /* hand a frame over this long before its slot */
    int64_t grace_ns; /* and skip the slot if that is missed by more than this */
    int64_t shot_lead_ns;
    int64_t max_age_ns; /* 0: no limit */
    uint64_t limit; /* stop after this many telegrams; 0: never */
    int send_time; /* start the data with the slot less `offset_ns`, as Unix time in a TIMEDATE64 */
    int64_t offset_ns;
    int legs;
    struct trdp_leg leg[TRDP_PLANES];
};

/* A telegram whose counter is still to be set. A prefix is the Ethernet, IPv4 and UDP headers. */
struct trdp_frame {
    int64_t put_ns; /* monotonic */
    uint32_t epoch; /* the counter restarts when this changes */
    uint16_t size; /* 0: stay silent */
    uint16_t fcs_at;
    uint16_t prefix_size[TRDP_PLANES];
    uint8_t prefix[TRDP_PLANES][TRDP_MAX_PREFIX];
    uint8_t datagram[TRDP_MAX_DATAGRAM];
};

struct trdp_counts {
    uint64_t sent, skipped, stale;
    uint64_t outcome[TRDP_PLANES][TRDP_OUTCOMES];
};

/* One telegram, or one run of skipped slots. Instants are CLOCK_TAI. */
struct trdp_trace {
    uint32_t id, sequence;
    uint64_t skipped;
    int64_t slot_ns, due_ns, wake_ns, call_ns;
    uint8_t outcome[TRDP_PLANES];
};

struct trdp_health {
    uint64_t refusals, clock_steps, traces_dropped;
};

struct trdp_sender;
struct trdp_stream;

/* Calls on one sender and its streams must not overlap; none of them ever blocks the sender's thread. */
struct trdp_sender *trdp_sender_start(int tracing);
int trdp_sender_thread(const struct trdp_sender *sender);
void trdp_sender_health(const struct trdp_sender *sender, struct trdp_health *health);
size_t trdp_sender_traces(struct trdp_sender *sender, struct trdp_trace *traces, size_t room);
void trdp_sender_stop(struct trdp_sender *sender);
void trdp_sender_free(struct trdp_sender *sender);

/* Gives 0, or -1 with errno. */
int trdp_lock_memory(void);

struct trdp_stream *trdp_stream_new(void);
/* A stream can be started again after it was stopped: its counters and its waiting shots carry on. */
void trdp_stream_start(struct trdp_sender *sender, struct trdp_stream *stream, const struct trdp_plan *plan);
/* On return the thread no longer uses the stream's sockets and, with `last`, the stream. */
void trdp_stream_stop(struct trdp_sender *sender, struct trdp_stream *stream, int last);
void trdp_stream_put(struct trdp_stream *stream, const struct trdp_frame *frame);
/* Send once, at `at_ns` or, with 0, at once. Gives 0 if too many shots are waiting. */
int trdp_stream_shoot(struct trdp_sender *sender, struct trdp_stream *stream, const struct trdp_frame *frame,
                      int64_t at_ns);
unsigned trdp_stream_shots(const struct trdp_stream *stream);
void trdp_stream_counts(const struct trdp_stream *stream, struct trdp_counts *counts);
void trdp_stream_free(struct trdp_stream *stream);

struct trdp_arrival {
    uint32_t start, end; /* in `data` */
    uint32_t source; /* IPv4, on a UDP socket */
    uint32_t status; /* TP_STATUS bits, on a packet socket */
    int64_t software_ns, hardware_ns; /* CLOCK_TAI and the NIC's clock; 0: missing */
};

struct trdp_batch {
    struct trdp_arrival arrival[TRDP_RECEIVE_BATCH];
    uint8_t data[102400];
};

/* Read what is waiting. Gives the number of datagrams, or a negative errno. */
int trdp_receive(int fd, struct trdp_batch *batch);

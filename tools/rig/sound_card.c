/* An ALSA capture plug-in that behaves like a USB card: one rate, one number of channels, one
 * user at a time, and a plug that can be pulled.
 * Channel n, counting from 1, carries a tone of n times 100 Hz. */

#include <alsa/asoundlib.h>
#include <alsa/pcm_external.h>
#include <math.h>
#include <sys/file.h>
#include <sys/timerfd.h>

#define TICK_NS 5000000

typedef struct {
    snd_pcm_ioplug_t io;
    char plug[4096]; /* the card is there for as long as this file is */
    int lock_fd;
    struct timespec started;
} card_t;

/* Once unplugged it overruns and cannot be prepared again, so that no recovery succeeds. */
static int is_gone(snd_pcm_ioplug_t *io) {
    if (access(((card_t *)io)->plug, F_OK) == 0) return 0;
    snd_pcm_ioplug_set_state(io, SND_PCM_STATE_XRUN);
    return 1;
}

static int prepare(snd_pcm_ioplug_t *io) { return is_gone(io) ? -ENODEV : 0; }

static int start(snd_pcm_ioplug_t *io) {
    struct itimerspec ticks = {{0, TICK_NS}, {0, TICK_NS}};
    clock_gettime(CLOCK_MONOTONIC, &((card_t *)io)->started);
    return timerfd_settime(io->poll_fd, 0, &ticks, NULL);
}

static int stop(snd_pcm_ioplug_t *io) { return 0; }

static snd_pcm_sframes_t pointer(snd_pcm_ioplug_t *io) {
    struct timespec now, *started = &((card_t *)io)->started;
    if (is_gone(io)) return -EPIPE;
    if (io->state != SND_PCM_STATE_RUNNING) return 0;
    clock_gettime(CLOCK_MONOTONIC, &now);
    double due = (now.tv_sec - started->tv_sec + (now.tv_nsec - started->tv_nsec) / 1e9) * io->rate;
    /* A busy machine holds the card back, instead of overrunning it. */
    return (unsigned long)fmin(due, io->appl_ptr + io->buffer_size - 1) % io->buffer_size;
}

static int poll_revents(snd_pcm_ioplug_t *io, struct pollfd *fds, unsigned count,
                        unsigned short *events) {
    uint64_t ticks;
    int has_ticked = read(io->poll_fd, &ticks, sizeof ticks) > 0;
    *events = is_gone(io) ? POLLERR : has_ticked ? POLLIN : 0;
    return 0;
}

static snd_pcm_sframes_t transfer(snd_pcm_ioplug_t *io, const snd_pcm_channel_area_t *areas,
                                  snd_pcm_uframes_t offset, snd_pcm_uframes_t count) {
    short *sample = (short *)areas->addr + offset * io->channels;
    for (snd_pcm_uframes_t frame = 0; frame < count; frame++) {
        double time_s = (double)(io->appl_ptr + frame) / io->rate;
        for (unsigned channel = 1; channel <= io->channels; channel++)
            *sample++ = 8000 * sin(2 * M_PI * 100 * channel * time_s);
    }
    return count;
}

static int close_card(snd_pcm_ioplug_t *io) {
    close(((card_t *)io)->lock_fd);
    close(io->poll_fd);
    free(io);
    return 0;
}

static const snd_pcm_ioplug_callback_t CALLBACKS = {
    .prepare = prepare, .start = start, .stop = stop, .pointer = pointer,
    .poll_revents = poll_revents, .transfer = transfer, .close = close_card,
};

static snd_config_t *setting(snd_config_t *conf, const char *key) {
    snd_config_t *found;
    return snd_config_search(conf, key, &found) ? NULL : found;
}

SND_PCM_PLUGIN_DEFINE_FUNC(card) {
    const unsigned accesses[] = {SND_PCM_ACCESS_RW_INTERLEAVED, SND_PCM_ACCESS_MMAP_INTERLEAVED};
    const unsigned format = SND_PCM_FORMAT_S16;
    long rate_hz, channels;
    const char *plug;
    snd_config_get_integer(setting(conf, "rate"), &rate_hz);
    snd_config_get_integer(setting(conf, "channels"), &channels);
    snd_config_get_string(setting(conf, "plug"), &plug);
    if (stream != SND_PCM_STREAM_CAPTURE || access(plug, F_OK)) return -ENODEV;

    int lock_fd = open(plug, O_RDONLY);
    if (flock(lock_fd, LOCK_EX | LOCK_NB)) {
        close(lock_fd);
        return -EBUSY;
    }

    card_t *card = calloc(1, sizeof *card);
    card->lock_fd = lock_fd;
    snd_pcm_ioplug_t *io = &card->io;
    snprintf(card->plug, sizeof card->plug, "%s", plug);
    *io = (snd_pcm_ioplug_t){
        .version = SND_PCM_IOPLUG_VERSION, .name = "card", .callback = &CALLBACKS,
        .poll_fd = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK), .poll_events = POLLIN,
    };
    int error = snd_pcm_ioplug_create(io, name, stream, mode);
    if (error) return error;
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_ACCESS, 2, accesses);
    snd_pcm_ioplug_set_param_list(io, SND_PCM_IOPLUG_HW_FORMAT, 1, &format);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_RATE, rate_hz, rate_hz);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_CHANNELS, channels, channels);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_PERIOD_BYTES, 64, 1 << 20);
    snd_pcm_ioplug_set_param_minmax(io, SND_PCM_IOPLUG_HW_PERIODS, 2, 64);
    *pcmp = io->pcm;
    return 0;
}

SND_PCM_PLUGIN_SYMBOL(card);

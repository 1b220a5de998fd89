/* QEMU takes a shared lock on byte 100 + N for each permission N that it uses, and on byte 200 + N
 * for each that it grants to nobody else. Then it looks for locks of others that contradict it. */
#include "transports/file/image_lock.h"

#include "transports/support/text.h"

#include <assert.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

enum lock_byte {
    USES_READ = 100,
    USES_WRITE = 101,
    FORBIDS_WRITE = 201,
    FORBIDS_RESIZE = 203
};

struct image_lock {
    LIST_ENTRY(image_lock) link;
    dev_t device;
    ino_t inode;
    int fd;       /* a duplicate of the first user's, which carries the locks */
    bool regular; /* udev waits for flock(2) on a block device, so there it is not taken */
    unsigned users, writers;
};

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static LIST_HEAD(, image_lock) locks;

static struct flock command(const struct image_lock *lock, int verb, enum lock_byte byte,
                            short type)
{
    struct flock range = { .l_type = type, .l_whence = SEEK_SET, .l_start = byte, .l_len = 1 };
    /* Where the file system has no locks, nobody else has one either. */
    if (fcntl(lock->fd, verb, &range) < 0)
        range.l_type = F_UNLCK;
    return range;
}

static bool another_has(const struct image_lock *lock, enum lock_byte byte)
{
    return command(lock, F_OFD_GETLK, byte, F_WRLCK).l_type != F_UNLCK;
}

/* Takes the locks that the present users need. Returns whether no other program is in the way. */
static bool update(const struct image_lock *lock)
{
    bool writes = lock->writers > 0;
    command(lock, F_OFD_SETLK, USES_READ, F_RDLCK);
    command(lock, F_OFD_SETLK, FORBIDS_WRITE, F_RDLCK);
    command(lock, F_OFD_SETLK, FORBIDS_RESIZE, F_RDLCK);
    command(lock, F_OFD_SETLK, USES_WRITE, writes ? F_RDLCK : F_UNLCK);
    if (another_has(lock, USES_WRITE) || (writes && another_has(lock, FORBIDS_WRITE)))
        return false;
    return !lock->regular || flock(lock->fd, (writes ? LOCK_EX : LOCK_SH) | LOCK_NB) == 0 ||
           errno != EWOULDBLOCK;
}

static struct image_lock *find_or_add(int fd)
{
    struct image_lock *lock;
    struct stat status;
    char path[32];
    if (fstat(fd, &status) < 0)
        return NULL;
    LIST_FOREACH (lock, &locks, link)
        if (lock->device == status.st_dev && lock->inode == status.st_ino)
            return lock;
    lock = malloc(sizeof(*lock));
    if (!lock)
        return NULL;
    /* Opened anew where that is possible, as a duplicate keeps a block device's O_EXCL alive. */
    text_format(path, sizeof(path), "/proc/self/fd/%d", fd);
    *lock = (struct image_lock){ .device = status.st_dev,
                                 .inode = status.st_ino,
                                 .fd = open(path, O_RDONLY | O_CLOEXEC),
                                 .regular = S_ISREG(status.st_mode) };
    if (lock->fd < 0)
        lock->fd = fcntl(fd, F_DUPFD_CLOEXEC, 0);
    LIST_INSERT_HEAD(&locks, lock, link);
    return lock;
}

int image_lock_take(int fd, bool writes, struct image_lock **out)
{
    pthread_mutex_lock(&mutex);
    struct image_lock *lock = find_or_add(fd);
    int error = -ENOMEM;
    if (lock) {
        lock->users++;
        lock->writers += writes;
        error = update(lock) ? 0 : -EBUSY;
    }
    pthread_mutex_unlock(&mutex);
    if (error < 0 && writes)
        image_lock_release(lock, writes);
    else
        *out = lock;
    return error;
}

void image_lock_release(struct image_lock *lock, bool writes)
{
    if (!lock)
        return;
    pthread_mutex_lock(&mutex);
    assert(lock->users > 0 && lock->writers >= writes);
    lock->writers -= writes;
    if (--lock->users > 0) {
        update(lock);
    } else {
        LIST_REMOVE(lock, link);
        close(lock->fd);
        free(lock);
    }
    pthread_mutex_unlock(&mutex);
}

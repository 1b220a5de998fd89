#include "daemon/cli/via/link_meter.h"

#include "transports/support/text.h"

#include <dirent.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/stat.h>

static void read_socket(struct link_meter *meter, int fd)
{
    struct tcp_info info = { 0 };
    socklen_t len = sizeof(info);
    struct stat status;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &len) < 0 || fstat(fd, &status) < 0)
        return;
    uint64_t bytes = info.tcpi_bytes_acked + info.tcpi_bytes_received;
    bool known = meter->by_descriptor[fd].inode == status.st_ino;
    meter->total_bytes += bytes - min_u64(bytes, known ? meter->by_descriptor[fd].bytes : 0);
    meter->by_descriptor[fd].inode = status.st_ino;
    meter->by_descriptor[fd].bytes = bytes;
}

uint64_t link_meter_read(struct link_meter *meter)
{
    DIR *folder = opendir("/proc/self/fd");
    for (const struct dirent *entry; folder && (entry = readdir(folder));) {
        uint64_t fd;
        if (text_parse_number(entry->d_name, METER_MAX_SOCKETS - 1, &fd) == 0 && fd > 2)
            read_socket(meter, (int)fd);
    }
    if (folder)
        closedir(folder);
    return meter->total_bytes;
}

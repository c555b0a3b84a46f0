// Snap7's server on a memory file, until its standard input closes.
// Arguments: port, memory file, log file, the bytes in DB10, the PDU size.
//
// Snap7 reports a write late and without its data. So the linker sends its recv and send through here
// (--wrap), where each write that it accepts is logged. The log is locked from the request to the reply.

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>
#include <vector>

#include "snap7_libmain.h"

static const int AREA_BYTES = 65536, PLAIN_AREA_BYTES = 256;
static const size_t FRAME_HEADER = 7, FUNCTION = FRAME_HEADER + 10;
static const char *log_path;
static thread_local std::vector<unsigned char> frame;
static thread_local FILE *locked_log;

extern "C" ssize_t __real_recv(int, void *, size_t, int);
extern "C" ssize_t __real_send(int, const void *, size_t, int);

extern "C" ssize_t __wrap_recv(int socket, void *buffer, size_t size, int flags) {
    ssize_t got = __real_recv(socket, buffer, size, flags);
    if (got <= 0 || flags & MSG_PEEK) return got;
    auto bytes = static_cast<unsigned char *>(buffer);
    frame.insert(frame.end(), bytes, bytes + got);
    bool is_whole = frame.size() > FUNCTION && frame.size() == size_t(frame[2] << 8 | frame[3]);
    if (is_whole && frame[FRAME_HEADER] == 0x32 && frame[FUNCTION] == 5) {
        locked_log = fopen(log_path, "a");
        flock(fileno(locked_log), LOCK_EX);
    }
    return got;
}

extern "C" ssize_t __wrap_send(int socket, const void *buffer, size_t size, int flags) {
    if (locked_log) {
        if (static_cast<const unsigned char *>(buffer)[size - 1] == 0xFF) {
            for (size_t i = FRAME_HEADER; i < frame.size(); i++) fprintf(locked_log, "%02x", frame[i]);
            fputc('\n', locked_log);
        }
        fclose(locked_log);
        locked_log = nullptr;
    }
    frame.clear();
    return __real_send(socket, buffer, size, flags);
}

static void check(int error, const char *what) {
    if (!error) return;
    fprintf(stderr, "%s failed: %#x\n", what, error);
    _exit(1);
}

int main(int count, char **arguments) {
    check(count != 6, "counting the arguments");
    uint16_t port = atoi(arguments[1]);
    int file = open(arguments[2], O_RDWR), block_bytes = atoi(arguments[4]), pdu_size = atoi(arguments[5]);
    log_path = arguments[3];
    auto memory = static_cast<char *>(mmap(nullptr, 4 * AREA_BYTES, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
    check(memory == MAP_FAILED, "mapping the memory");

    S7Object server = Srv_Create();
    check(Srv_SetParam(server, p_u16_LocalPort, &port), "setting the port");
    check(Srv_SetParam(server, p_i32_PDURequest, &pdu_size), "setting the PDU size");
    check(Srv_RegisterArea(server, srvAreaDB, 10, memory, block_bytes), "adding the block");
    for (int area : {srvAreaMK, srvAreaPE, srvAreaPA}) {
        memory += AREA_BYTES;
        check(Srv_RegisterArea(server, area, 0, memory, PLAIN_AREA_BYTES), "adding an area");
    }
    check(Srv_StartTo(server, "127.0.0.1"), "listening");
    puts("listening");
    fflush(stdout);
    while (getchar() != EOF) {
    }
    _exit(0);
}

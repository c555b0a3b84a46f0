/* A PLC on libmodbus, with its memory in a file. It ends when its standard input does.
 *
 *     modbus_server MEMORY JOURNAL tcp PORT
 *     modbus_server MEMORY JOURNAL rtu DESCRIPTOR UNIT
 */
#include <fcntl.h>
#include <modbus/modbus.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

enum { SIZE = 32768, MOST_WATCHED = 64 };

/* modbus.py has the same layout. */
static struct {
    uint16_t holding[SIZE], input[SIZE];
    uint8_t coil[SIZE], discrete[SIZE];
    uint32_t requests, applied, last_unit;
    uint32_t refuse_from, refuse_to, refuse_with, most_registers, reply_twice;
} *memory;

static int journal;

static void need(int condition, const char *what) {
    if (!condition) {
        perror(what);
        exit(1);
    }
}

static void answer(modbus_t *link, modbus_mapping_t *tables, uint8_t *request, int length) {
    uint8_t *pdu = request + modbus_get_header_length(link);
    int is_read = pdu[0] <= MODBUS_FC_READ_INPUT_REGISTERS;
    int is_single = pdu[0] == MODBUS_FC_WRITE_SINGLE_COIL || pdu[0] == MODBUS_FC_WRITE_SINGLE_REGISTER;
    uint32_t start = MODBUS_GET_INT16_FROM_INT8(pdu, 1);
    uint32_t count = is_single ? 1 : MODBUS_GET_INT16_FROM_INT8(pdu, 3);
    memory->requests++;
    memory->last_unit = pdu[-1];
    if (start < memory->refuse_to && memory->refuse_from < start + count) {
        modbus_reply_exception(link, request, memory->refuse_with);
        return;
    }
    if (is_read && memory->most_registers && count > memory->most_registers)
        pdu[4] = memory->most_registers;
    int is_written = !is_read && start + count <= SIZE;
    if (is_written) {
        uint8_t record[256] = {0};
        memcpy(record, pdu, sizeof record - 3);
        need(write(journal, record, sizeof record) == sizeof record, "journal");
    }
    modbus_reply(link, request, length, tables);
    memory->applied += is_written;
    if (memory->reply_twice)
        modbus_reply(link, request, length, tables);
}

int main(int argc, char **argv) {
    need(argc >= 5, "arguments");
    signal(SIGPIPE, SIG_IGN);
    memory = mmap(NULL, sizeof *memory, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[1], O_RDWR), 0);
    need(memory != MAP_FAILED, argv[1]);
    journal = open(argv[2], O_WRONLY | O_APPEND);
    modbus_mapping_t tables = {
        .nb_registers = SIZE, .tab_registers = memory->holding,
        .nb_input_registers = SIZE, .tab_input_registers = memory->input,
        .nb_bits = SIZE, .tab_bits = memory->coil,
        .nb_input_bits = SIZE, .tab_input_bits = memory->discrete,
    };
    int is_tcp = !strcmp(argv[3], "tcp");
    modbus_t *link = is_tcp ? modbus_new_tcp("127.0.0.1", atoi(argv[4])) : modbus_new_rtu("pty", 115200, 'N', 8, 1);
    if (!is_tcp)
        modbus_set_slave(link, atoi(argv[5]));
    struct pollfd watched[MOST_WATCHED] = {
        {STDIN_FILENO, POLLIN, 0},
        {is_tcp ? modbus_tcp_listen(link, 16) : atoi(argv[4]), POLLIN, 0},
    };
    need(watched[1].fd >= 0, "listen");
    int count = 2;
    puts("ready");
    fflush(stdout);

    while (poll(watched, count, -1) < 0 || !watched[0].revents) {
        for (int i = 1; i < count; i++) {
            if (!watched[i].revents)
                continue;
            if (is_tcp && i == 1) {
                need(count < MOST_WATCHED, "too many clients");
                watched[count++] = (struct pollfd){accept(watched[1].fd, NULL, NULL), POLLIN, 0};
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH] = {0};
            modbus_set_socket(link, watched[i].fd);
            int length = modbus_receive(link, request);
            if (length > 0) {
                answer(link, &tables, request, length);
            } else if (length < 0 && is_tcp) {
                close(watched[i].fd);
                watched[i--] = watched[--count];
            } else if (length < 0) {
                modbus_flush(link);
            }
        }
    }
    return 0;
}

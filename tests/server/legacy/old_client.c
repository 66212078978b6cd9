/* Asks as the C client of Ballast 2.5 might, from the description of its protocol: it sends no gid, and
 * takes whatever a single read gives for the host.
 * usage: old_client PORT ALIAS UID:GID [ARG...] */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(atoi(argv[1]))};
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    int server = socket(AF_INET, SOCK_STREAM, 0);
    if (connect(server, (struct sockaddr *)&address, sizeof address)) return 2;

    dprintf(server, "%s %d", argv[2], atoi(argv[3]));
    for (int i = 4; i < argc; i++) dprintf(server, " %s", argv[i]);
    dprintf(server, "\n");

    char host[256] = {0};
    if (read(server, host, sizeof host - 1) <= 0) {
        fputs("no answer\n", stderr); /* 2.5 would go on to its next server */
        return 2;
    }
    host[strcspn(host, "\n")] = 0;
    if (!*host) {
        fprintf(stderr, "ERROR: all hosts for alias %s are unavailable\n", argv[2]);
        return 1;
    }
    puts(host);
    return 0;
}

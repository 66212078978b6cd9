/* clients PORT ALIAS CLIENTS SECONDS: each client connects, asks, reads and closes, over and over, on loopback.
 * Prints picks a second. It is in C so that the server, not this program, is the limit. */
#include <arpa/inet.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void fail(const char *what) { perror(what); exit(1); }

static void ask(int poller, int port, const char *alias, long number) {
    /* Many source addresses, so that ports in TIME_WAIT do not run out. */
    struct sockaddr_in from = {AF_INET, 0, {htonl(0x7f000101 + number % 200)}};
    struct sockaddr_in to = {AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}};
    char line[128];
    int link = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    int length = snprintf(line, sizeof line, "%s %ld:100:2\n", alias, 10000 + number * 7919 % 2000);
    setsockopt(link, IPPROTO_IP, IP_BIND_ADDRESS_NO_PORT, &on, sizeof on);
    if (bind(link, (void *)&from, sizeof from) || connect(link, (void *)&to, sizeof to)) fail("connect");
    if (write(link, line, length) != length) fail("write");
    epoll_ctl(poller, EPOLL_CTL_ADD, link, &(struct epoll_event){EPOLLIN, {.fd = link}});
}

int main(int argc, char **argv) {
    if (argc != 5) return 2;
    int port = atoi(argv[1]), clients = atoi(argv[3]), poller = epoll_create1(0);
    long asked = 0, answered = 0;
    double start = now();
    while (asked < clients) ask(poller, port, argv[2], asked++);
    while (now() < start + atof(argv[4])) {
        struct epoll_event ready[64];
        for (int i = 0, count = epoll_wait(poller, ready, 64, 1000); i < count; i++, answered++) {
            char reply[256] = {0};
            if (read(ready[i].data.fd, reply, 255) <= 0 || !strstr(reply, "node")) fail("no host in the reply");
            close(ready[i].data.fd);
            ask(poller, port, argv[2], asked++);
        }
    }
    printf("%f\n", answered / (now() - start));
}

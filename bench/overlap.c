/* Policy 5.12 as a plain C loop over columns. Reads "hosts sessions" and the figures, then answers each line
 * "cpu_rank mem_rank users user_time" with the seconds that one evaluation took and the lowest value. */
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

#define OVERLAP(weight) \
    for (int i = host * each; i < (host + 1) * each; i++) \
        sum += (weight) * (age[i] > user_time[i] ? 0 : (user_time[i] - age[i]) / own_time)

int main(void) {
    int hosts, each, repeats;
    if (scanf("%d %d", &hosts, &each) != 2) return 1;
    double *cpu = malloc(8 * hosts), *mem = malloc(8 * hosts), *values = malloc(8 * hosts);
    double *user_cpu = malloc(8 * hosts * each), *user_mem = malloc(8 * hosts * each);
    double *user_time = malloc(8 * hosts * each), *age = malloc(8 * hosts * each);
    for (int host = 0; host < hosts; host++) {
        if (scanf("%lf %lf", cpu + host, mem + host) != 2) return 1;
        for (int i = host * each; i < (host + 1) * each; i++)
            if (scanf("%lf %lf %lf %lf", user_cpu + i, user_mem + i, user_time + i, age + i) != 4) return 1;
    }
    double cpu_rank, mem_rank, users, own_time;
    while (scanf("%d %lf %lf %lf %lf", &repeats, &cpu_rank, &mem_rank, &users, &own_time) == 5) {
        double start = now(), lowest = 1e300;
        for (int repeat = 0; repeat < repeats; repeat++) {
            for (int host = 0; host < hosts; host++) {
                double sum = 0;
                if (cpu_rank / users >= .75 && mem_rank / users >= .75) {
                    OVERLAP(user_cpu[i] * user_mem[i]);
                    values[host] = cpu[host] * mem[host] + sum;
                } else if (mem_rank / users >= .75) {
                    OVERLAP(user_mem[i]);
                    values[host] = mem[host] + sum;
                } else {
                    OVERLAP(user_cpu[i]);
                    values[host] = cpu[host] + sum;
                }
            }
            __asm__ volatile("" : : "r"(values) : "memory"); /* so that no repeat is optimised away */
        }
        double seconds = (now() - start) / repeats;
        for (int host = 0; host < hosts; host++) lowest = values[host] < lowest ? values[host] : lowest;
        printf("%.9f %.17g\n", seconds, lowest);
        fflush(stdout);
    }
}

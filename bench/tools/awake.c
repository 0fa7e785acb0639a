/* Keeps one CPU from halting, and gives way to anything else at once. A virtual CPU that halts is
 * woken at the host's leisure, which would put the host's load into every delay. Ends with its parent.
 */
#include "common.h"

#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>

int main(void) {
    const struct sched_param priority = {0};
    must(prctl(PR_SET_PDEATHSIG, SIGKILL), "prctl");
    must(sched_setscheduler(0, SCHED_IDLE, &priority), "sched_setscheduler");
    announce_ready();
    for (;;)
        sched_yield();
}

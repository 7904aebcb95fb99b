/* Preloaded into spc, this makes one of its changes to the file system go wrong.
 *
 * Each write to a file, rename and removal is a step. At step KILL_AT the process is killed.
 * From step FULL_AT on, whatever needs room fails: a write, and a rename to a new name.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#define REAL(function) ((__typeof__(function) *)dlsym(RTLD_NEXT, #function))

static int is_full(void)
{
    static int steps;
    const int step = __atomic_add_fetch(&steps, 1, __ATOMIC_RELAXED);
    const char *kill_at = getenv("KILL_AT"), *full_at = getenv("FULL_AT");
    if (kill_at && step == atoi(kill_at))
        raise(SIGKILL);
    return full_at && step >= atoi(full_at);
}

static int no_space(void)
{
    errno = ENOSPC;
    return -1;
}

ssize_t write(int file, const void *bytes, size_t count)
{
    return file > STDERR_FILENO && is_full() ? no_space() : REAL(write)(file, bytes, count);
}

int rename(const char *from, const char *to)
{
    return is_full() && access(to, F_OK) != 0 ? no_space() : REAL(rename)(from, to);
}

int unlink(const char *path)
{
    is_full();
    return REAL(unlink)(path);
}

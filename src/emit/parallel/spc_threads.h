#ifndef SPC_THREADS_H
#define SPC_THREADS_H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

/* A pool of `count` threads, of which its caller is one. It is null if they cannot be started. */
void *spc_threads_start(size_t count);

/* The parallel-for. A pool serves one caller at a time. With a null pool, the caller does all the work. */
void spc_threads_for(void *pool, size_t count, void (*task)(void *job, size_t index), void *job);

void spc_threads_stop(void *pool);

#ifdef __cplusplus
}
#endif

#endif

#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200112L
#endif
#include "spc_threads.h"

#include <pthread.h>
#include <sched.h>
#include <stdlib.h>

/* A step takes microseconds, which is less than waking a thread does. So one that waits first spins, then lets others
 * run, and sleeps only between runs of the model.
 */
enum { SPINS = 2000, YIELDS = 2000 };

#define READ(place) __atomic_load_n(&(place), __ATOMIC_SEQ_CST)
#define ADD(place, amount) __atomic_fetch_add(&(place), amount, __ATOMIC_SEQ_CST)

struct worker {
    pthread_t thread;
    struct pool *pool;
};

struct pool {
    /* A null task ends the workers. */
    void (*task)(void *job, size_t index);
    void *job;
    size_t count, threads;
    /* Tasks so far, workers that have not finished the last one, and workers that sleep. */
    size_t generation, busy, asleep;
    pthread_mutex_t lock;
    pthread_cond_t wake;
    /* The first stands for the caller. */
    struct worker workers[];
};

/* An index always goes to the same thread, whose cache may still hold its data. */
static void do_share(const struct pool *pool, size_t thread)
{
    for (size_t index = thread; index < pool->count; index += pool->threads)
        pool->task(pool->job, index);
}

static void await_task(struct pool *pool, size_t done)
{
    for (int turn = 0; turn < SPINS + YIELDS; turn++) {
        if (READ(pool->generation) != done)
            return;
        if (turn >= SPINS)
            sched_yield();
    }
    pthread_mutex_lock(&pool->lock);
    ADD(pool->asleep, 1);
    while (READ(pool->generation) == done)
        pthread_cond_wait(&pool->wake, &pool->lock);
    ADD(pool->asleep, (size_t)-1);
    pthread_mutex_unlock(&pool->lock);
}

static void *work(void *given)
{
    struct worker *worker = (struct worker *)given;
    struct pool *pool = worker->pool;
    for (size_t done = 0;; done++) {
        await_task(pool, done);
        if (!pool->task)
            return NULL;
        do_share(pool, (size_t)(worker - pool->workers));
        ADD(pool->busy, (size_t)-1);
    }
}

static void announce(struct pool *pool, size_t count, void (*task)(void *job, size_t index), void *job)
{
    pool->task = task;
    pool->job = job;
    pool->count = count;
    ADD(pool->busy, pool->threads - 1);
    ADD(pool->generation, 1);
    if (READ(pool->asleep)) {
        pthread_mutex_lock(&pool->lock);
        pthread_cond_broadcast(&pool->wake);
        pthread_mutex_unlock(&pool->lock);
    }
}

void *spc_threads_start(size_t count)
{
    const size_t most = ((size_t)-1 - sizeof(struct pool)) / sizeof(struct worker);
    struct pool *pool = count && count <= most ? (struct pool *)calloc(1, sizeof *pool + count * sizeof(struct worker)) : NULL;
    if (!pool)
        return NULL;
    pthread_mutex_init(&pool->lock, NULL);
    pthread_cond_init(&pool->wake, NULL);
    for (pool->threads = 1; pool->threads < count; pool->threads++) {
        struct worker *worker = &pool->workers[pool->threads];
        worker->pool = pool;
        if (pthread_create(&worker->thread, NULL, work, worker)) {
            spc_threads_stop(pool);
            return NULL;
        }
    }
    return pool;
}

void spc_threads_for(void *given, size_t count, void (*task)(void *job, size_t index), void *job)
{
    struct pool *pool = (struct pool *)given;
    if (!pool) {
        for (size_t index = 0; index < count; index++)
            task(job, index);
        return;
    }
    announce(pool, count, task, job);
    do_share(pool, 0);
    for (size_t turn = 0; READ(pool->busy); turn++)
        if (turn >= SPINS)
            sched_yield();
}

void spc_threads_stop(void *given)
{
    struct pool *pool = (struct pool *)given;
    if (!pool)
        return;
    announce(pool, 0, NULL, NULL);
    for (size_t thread = 1; thread < pool->threads; thread++)
        pthread_join(pool->workers[thread].thread, NULL);
    pthread_cond_destroy(&pool->wake);
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

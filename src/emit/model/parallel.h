
#define SPC_MODEL_CORES CORES_HERE

/* How many parts each step has. They may run at the same time. A 0 ends the list. */
static const unsigned char spc_model_parts[] = {PARTS_HERE0};

/* Runs one part. The earlier steps must have run, with the same arguments. */
int spc_model_part(const void *const *inputs, void *const *outputs, void *arena, size_t step, size_t part);

FOR_TYPE_HERE

struct spc_model_job {
    const void *const *inputs;
    void *const *outputs;
    void *arena;
    size_t step;
    int statuses[SPC_MODEL_CORES];
};

static inline void spc_model_task(void *given, size_t part)
{
    struct spc_model_job *job = (struct spc_model_job *)given;
    job->statuses[part] = spc_model_part(job->inputs, job->outputs, job->arena, job->step, part);
}

/* As spc_model_run, with the parts of each step handed to `each`. No bit of the result depends on the threads. */
static inline int spc_model_parallel(const void *const *inputs, void *const *outputs, void *arena, spc_for *each, void *pool)
{
    struct spc_model_job job;
    job.inputs = inputs;
    job.outputs = outputs;
    job.arena = arena;
    for (job.step = 0; spc_model_parts[job.step]; job.step++) {
        const size_t parts = spc_model_parts[job.step];
        if (parts > 1)
            each(pool, parts, spc_model_task, &job);
        else
            spc_model_task(&job, 0);
        for (size_t part = 0; part < parts; part++)
            if (job.statuses[part])
                return job.statuses[part];
    }
    return 0;
}

"""The host for Beam: the `FairCenters` transform, and the command's jobs on a runner.

The transform:

    fair_centers.py  builds the graph
    dofns.py         its steps, which give each key's `KeyOperator` state and timers
    history.py       sorts a key's bounded input, on disk if it is large
    schemas.py       what the input's schema tells, and the Rows of `result.centers`
    batches.py       the batches in which coresets travel to the solver
    labels.py        the steps of `result.labels`, which are added only when it is used
    quirks.py        where runners depart from Beam's model, and what is done about it

`FairCenterCombineFn`, for Beam's own windows and triggers, is in combine.py.

A job of the command:

    job.py           builds the pipeline, submits it and follows it
    endpoints.py     the steps that read its topic and write its outputs
    runners.py       Beam's flags, the runner, and the checks before a job is submitted
    flink.py         what only a stream on Flink needs
"""

mode: ${oc.env:WANDB_MODE,null}  # offline, online or disabled; by default online only in a sweep
project: ${oc.env:WANDB_PROJECT,statclosure}
entity: ${oc.env:WANDB_ENTITY,null}
name: ${oc.env:WANDB_NAME,null}
group: ${oc.env:WANDB_RUN_GROUP,null}
tags: []

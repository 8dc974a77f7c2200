# Any other argument of Lightning's Trainer can be added: +trainer.precision=64
max_epochs: 120
max_steps: -1
accelerator: cpu
devices: 1
strategy: auto
gradient_clip_val: 0.1
check_val_every_n_epoch: 1
enable_progress_bar: true

# @package _global_
# A response closure from statistics made elsewhere: data.path=FILE_OR_FOLDER.
defaults:
  - override /data: files
name: response_files
trainer:
  max_epochs: -1
  max_steps: 600

# statclosure train experiment=examples/own_family.yaml
name: next_step
data:
  _target_: own_family.LogisticMap
  growth: 3.9
model:
  _target_: own_family.NextStep.from_data
  hidden: 16
trainer:
  max_epochs: 40

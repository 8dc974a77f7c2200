# @package _global_
# A climate model's warming from its CMIP6 runs: data.path=FOLDER, with forcing.csv in or beside it.
defaults:
  - override /system: null
  - override /data: runs
  - override /model: emulator
name: cmip6
trainer:
  max_epochs: 100
data:
  table_beside: forcing.csv
  controls: {co2: 0.0, other_gases: 0.0, aerosol: 0.0, volcanic: 0.0, solar: 0.0}
  averaged: true
  outputs: [tas]
  training: [abrupt-4xCO2, 1pctCO2, historical, ssp126, ssp585]
  test: [ssp119, ssp245, ssp370]

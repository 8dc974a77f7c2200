# @package _global_
# El Niño from the ten indices of XRO_indices_oras5.nc: data.path=FILE.
# The terms were chosen by hindcasts within 1979-1999. Each fit chooses its own ridges.
defaults:
  - override /system: null
  - override /data: series
  - override /model: multilayer
name: enso
data:
  cycle: 0  # The indices are anomalies already.
model:
  quadratic: [[Nino34, Nino34, WWV]]
  levels: 1
  harmonics: 1
  horizon: 12
  leading: [Nino34, WWV]

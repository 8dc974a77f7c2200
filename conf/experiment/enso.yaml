# @package _global_
# El Niño from the ten indices of XRO_indices_oras5.nc: data.path=FILE.
# These choices were made by cross-validation within 1979-2009.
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
  harmonics: 2
  leading: [Nino34, WWV]

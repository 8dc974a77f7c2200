# @package _global_
# El Niño from the ten indices of XRO_indices_oras5.nc: data.path=FILE.
# These choices were made by blocked cross-validation of forecasts within 1979-2009.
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
  ridge: {cross: 0.1, seasonal: 0.03, seasonal_cross: 3.0, product: 0.03}
  leading: [Nino34, WWV]

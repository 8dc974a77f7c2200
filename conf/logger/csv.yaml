# log.csv alone, which every run writes.
mode: disabled
group: null

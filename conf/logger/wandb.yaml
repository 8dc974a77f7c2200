mode: offline  # or online, or disabled
project: statclosure
entity: null
name: null
group: null
tags: []

# @package _global_
# A response closure of any system, with every scale taken from the system itself.
# Stands in for model=response.
name: response

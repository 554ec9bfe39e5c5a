"""Many portfolios at once, on local cores, an executor or a Dask cluster.

many            `aggregate_many`
resume          `fastfgm batch`, which skips the scenarios that are done
scenario_file   its table of scenarios
results_file    its results
workers         spreading scenarios over cores
local_pool      worker processes on this machine
cluster         watching a Dask cluster
work            what is computed for one
"""
